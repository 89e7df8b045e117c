using System.Diagnostics;
using System.Runtime.CompilerServices;
using Tagward;

/// <summary>Assertions, and the service. No test framework is used, because the tests must run without NuGet.</summary>
internal static class Support
{
    internal const string Kettle = "uns/brewing/line-1/kettle";

    internal static void Check(bool holds, [CallerArgumentExpression(nameof(holds))] string condition = "")
    {
        if (!holds)
        {
            throw new InvalidOperationException($"Failed: {condition}");
        }
    }

    internal static void Expect(Reason reason, Decision decision, string words = "")
    {
        bool granted = reason == Reason.Granted;
        Check(decision.Reason == reason && decision.Message.Contains(words), $"{decision} is {reason}: {words}");
        Check(decision.IsAllowed == granted && (decision.StatusCode == 0) == granted && decision.Message != "");
    }

    internal static async Task<T> Throws<T>(Func<Task> action)
        where T : Exception
    {
        try
        {
            await action();
        }
        catch (T exception)
        {
            return exception;
        }

        throw new InvalidOperationException($"No {typeof(T).Name} was thrown.");
    }

    internal static async Task Fails(Reason reason, string words, Func<Task> action)
    {
        TagwardException failure = await Throws<TagwardException>(action);
        Check(failure.Reason == reason && failure.Message.Contains(words) && failure.StatusCode != 0, failure.Message);
    }

    /// <summary>The limit is only there to end a test that has failed.</summary>
    internal static async Task Eventually(Func<bool> holds, [CallerArgumentExpression(nameof(holds))] string what = "")
    {
        for (var waited = Stopwatch.StartNew(); !holds(); await Task.Delay(20))
        {
            Check(waited.Elapsed < TimeSpan.FromSeconds(90), what);
        }
    }

    /// <summary>Runs demo-admin.sh, and returns what it prints.</summary>
    internal static string Admin(params string[] arguments)
    {
        using Process admin = Process.Start(new ProcessStartInfo("demo-admin.sh", arguments) { RedirectStandardOutput = true })!;
        string output = admin.StandardOutput.ReadToEnd();
        admin.WaitForExit();
        Check(admin.ExitCode == 0, string.Join(' ', arguments));
        return output;
    }

    internal static bool IsOpen(string sessionId) => Admin("sessions", "--json").Contains(sessionId);

    internal static MirrorOptions Options(string? url = null, string? key = null, bool offline = false) => new()
    {
        Urls = [url ?? Environment.GetEnvironmentVariable("TAGWARD_URL")!],
        Key = key ?? Environment.GetEnvironmentVariable("TAGWARD_KEY")!,
        Cluster = "brewery",
        Timeout = TimeSpan.FromMinutes(10),
        StartOffline = offline,
    };
}
