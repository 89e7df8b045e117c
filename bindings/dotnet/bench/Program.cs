// The contestant in .NET of crates/native/benches/languages.rs.
// Its arguments are the file of questions, the URL, the user and the password.

using System.Runtime.InteropServices;
using Tagward;

(Operation, Scope)[] questions =
[
    .. File.ReadLines(args[0])
        .Select(line => line.Split(' '))
        .Select(words => (Enum.Parse<Operation>(words[0]), Scope.FromPath(words[1]))),
];
string key = Environment.GetEnvironmentVariable("TAGWARD_KEY")!;
await using Mirror mirror = await Mirror.ConnectAsync(
    new() { Urls = [args[1]], Key = key, Cluster = "plant", Timeout = TimeSpan.FromMinutes(1) });
await using Session session = await mirror.OpenAsync(args[2], args[3]);
// As in a server that has run for a while, the scopes have survived a collection.
GC.Collect();

while (Console.ReadLine()?.Split(' ') is [string first, string count, string repeats])
{
    string figures = Turn(session, questions.AsSpan(int.Parse(first), int.Parse(count)), int.Parse(repeats));
    await mirror.FlushAsync();
    Console.WriteLine(figures);
}

static string Turn(Session session, ReadOnlySpan<(Operation, Scope)> questions, int repeats)
{
    Pass(session, questions, repeats);
    Pass(session, questions, repeats);
    long began = ThreadNanoseconds(), before = GC.GetAllocatedBytesForCurrentThread();
    int allowed = Pass(session, questions, repeats);
    long allocated = GC.GetAllocatedBytesForCurrentThread() - before, spent = ThreadNanoseconds() - began;
    return $"{spent} {allowed} {allocated}";
}

static int Pass(Session session, ReadOnlySpan<(Operation, Scope)> questions, int repeats)
{
    int allowed = 0;
    while (repeats-- > 0)
    {
        foreach ((Operation operation, Scope scope) in questions)
        {
            allowed += session.Authorize(operation, scope).IsAllowed ? 1 : 0;
        }
    }

    return allowed;
}

static long ThreadNanoseconds()
{
    const int ThreadCpuTime = 3;
    long[] time = new long[2];
    _ = ClockGetTime(ThreadCpuTime, time);
    return (time[0] * 1_000_000_000) + time[1];
}

[DllImport("libc", EntryPoint = "clock_gettime")]
static extern int ClockGetTime(int clock, [Out] long[] time);
