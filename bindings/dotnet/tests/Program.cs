using System.Net;
using System.Net.Sockets;
using System.Text.RegularExpressions;
using Tagward;
using static Support;

// A deadlock ends the tests.
using var watchdog = new Timer(_ => Environment.FailFast("The tests hang."), null, 480_000, Timeout.Infinite);
Admin("policy");
await using Mirror mirror = await Mirror.ConnectAsync(Options());
using Scope setpoint = Scope.FromPath($"{Kettle}/setpoint"), gain = Scope.FromPath($"{Kettle}/gain");

(string Name, Func<Task> Run)[] tests =
[
    ("the manual's example", TheManualsExample),
    ("the enums are those of the header", EnumsMatchTheHeader),
    ("decisions", Decisions),
    ("any failure is a refusal", Failures),
    ("writes are recorded", Writes),
    ("a revocation raises the event", Revocation),
    ("disposing while others decide", Disposing),
    ("disposing a scope that others use", DisposingAScope),
    ("a service that does not answer", SilentService),
];
foreach ((string name, Func<Task> run) in tests)
{
    await run();
    Console.WriteLine($"ok: {name}");
}

async Task TheManualsExample()
{
    await Manual.Example();
    Admin("recorded", "\"value\":\"72.5\"", "\"upstream_status\":0");
}

Task EnumsMatchTheHeader()
{
    string header = File.ReadAllText(Environment.GetEnvironmentVariable("HEADER")!);
    IEnumerable<string> Constants(string prefix) => Regex.Matches(header, $@"#define TAGWARD_{prefix}(\w+) (\d+)")
        .Select(match => $"{match.Groups[1].Value.Replace("_", "").Replace("GOOD", "GRANTED")}={match.Groups[2]}");
    IEnumerable<string> Values<T>()
        where T : struct, Enum => Enum.GetValues<T>().Select(value => $"{value}={value:D}".ToUpperInvariant());

    Check(Constants("OP_").SequenceEqual(Values<Operation>()));
    Check(Constants("SECURITY_MODE_").SequenceEqual(Values<SecurityMode>()));
    Check(Constants("").TakeWhile(constant => !constant.StartsWith("MIRRORALLOW")).SequenceEqual(Values<Reason>()));
    return Task.CompletedTask;
}

async Task Decisions()
{
    await using Session olga = await mirror.OpenAsync("OLGA", "demo", new SessionOptions { Id = "Kessel-ü" });
    Check(olga is { User: "olga", Id: "Kessel-ü" });
    using Scope byId = Scope.FromId("ns=2;i=7"), bySegments = Scope.FromSegments("uns", "brewing", "line-1");
    Expect(Reason.Granted, olga.Check());
    Expect(Reason.Granted, olga.Authorize(Operation.Write, setpoint));
    Expect(Reason.Granted, olga.Authorize(Operation.Write, byId));
    Expect(Reason.Granted, olga.Authorize(Operation.Read, bySegments));
    Expect(Reason.Granted, olga.Authorize(Operation.Write, $"{Kettle}/setpoint"));
    Expect(Reason.Granted, olga.AuthorizeById(Operation.Write, "ns=2;i=7"));
    Expect(Reason.NoGrant, olga.Authorize(Operation.Write, gain), "no grant");
    Expect(Reason.NoGrant, olga.Authorize(Operation.Write, setpoint, gain));
    Check(olga.Authorize(Operation.Write, $"{Kettle}/level").StatusCode == 0x803B0000);
    Rights rights = olga.GetPermissions(gain);
    Check(rights is { UserAccessLevel: 5, UserExecutable: true } && (rights.Mask & 0x60) == 0x20);
    Check(rights.Allows(Operation.Read) && !rights.Allows(Operation.Write) && !rights.Allows(Operation.Read + 64));

    long before = GC.GetAllocatedBytesForCurrentThread();
    for (int round = 0; round < 1000; round++)
    {
        Check(olga.Authorize(Operation.Read, setpoint).IsAllowed && olga.GetPermissions(gain).Mask != 0);
        Check(olga.Authorize(Operation.ReadRolePermissions, setpoint, gain).StatusCode != 0);
    }

    Check(GC.GetAllocatedBytesForCurrentThread() == before);

    var controlRoom = new SessionOptions { SecurityMode = SecurityMode.Sign, Zones = ["Office", "ControlRoom"] };
    using Session uma = await mirror.OpenAsync("uma", "demo", controlRoom);
    Expect(Reason.Granted, uma.Authorize(Operation.Write, "galaxy/Utilities/Boilers/B1/FiringRate"));
    using Session historian = await mirror.OpenAnonymousAsync(
        new() { SecurityMode = SecurityMode.Sign, Application = "urn:brewery:historian", TrustedApplication = true });
    Check(historian.User is null && historian.Authorize(Operation.Read, setpoint).IsAllowed);
    await Eventually(() => mirror.GetStatus() is { Error: null, Generation: > 0, ValidFor.TotalHours: > 1 });
}

async Task Failures()
{
    await Fails(Reason.KeyRejected, "invalid_key", () => Mirror.ConnectAsync(Options(key: "tw_wrong")));
    await Fails(Reason.InvalidArgument, "service URL 1", () => Mirror.ConnectAsync(Options(url: "plant")));
    await Fails(Reason.InvalidCredentials, "403", () => mirror.OpenAsync("nobody", "demo"));
    await Fails(Reason.InvalidArgument, "password` is NULL", () => mirror.OpenAsync("olga", null!));
    await Fails(Reason.InvalidArgument, "user` is NULL", () => mirror.OpenAsync(null!, "demo"));
    await Fails(Reason.KeyRejected, "forbidden", () => mirror.OpenAssertedAsync("olga"));
    await Fails(Reason.InvalidScope, "cannot be empty", () => Task.FromResult(Scope.FromPath("uns//x")));

    using Session olga = await mirror.OpenAsync("olga", "demo");
    Scope disposed = Scope.FromPath(Kettle);
    disposed.Dispose();
    Expect(Reason.NoResult, default);
    Expect(Reason.InvalidArgument, olga.Authorize(default, setpoint), "`operation` is 0");
    Expect(Reason.InvalidArgument, olga.Authorize((Operation)(-1), setpoint));
    Expect(Reason.InvalidArgument, olga.Authorize(Operation.Read, (Scope)null!), "`scope`");
    Expect(Reason.InvalidArgument, olga.Authorize(Operation.Read, disposed), "`scope`");
    Expect(Reason.InvalidArgument, olga.Authorize(Operation.Read, setpoint, null!), "`with`");
    Expect(Reason.InvalidArgument, olga.Authorize(Operation.Read, (string)null!), "`path`");
    Expect(Reason.InvalidArgument, olga.Authorize(Operation.Read, $"{Kettle}/\ud800"), "not UTF-8");
    Expect(Reason.InvalidScope, olga.Authorize(Operation.Read, $"{Kettle}\0/x"), "control character");
    Expect(Reason.InvalidScope, olga.Authorize(Operation.Read, ""));
    Expect(Reason.InvalidArgument, (await olga.AuthorizeSignedWriteAsync(Operation.Write, setpoint, "1", null!)).Decision);
    Check(olga.GetPermissions(disposed).Mask == 0);
}

async Task Writes()
{
    await using Session olga = await mirror.OpenAsync("olga", "demo");
    using (PendingWrite write = olga.AuthorizeWrite(Operation.Write, setpoint, "99 °C"))
    {
        Expect(Reason.Granted, write.Decision);
        write.Finish(0x803C0000);
        await Throws<InvalidOperationException>(() => Task.Run(() => write.Finish(0)));
    }

    using PendingWrite refused = olga.AuthorizeWrite(Operation.Write, setpoint, gain, "8.25");
    Expect(Reason.NoGrant, refused.Decision);
    await Throws<InvalidOperationException>(() => Task.Run(() => refused.Finish(0)));

    using Scope release = Scope.FromPath("uns/brewing/line-1/fermenter/release-batch");
    Signature signer = new("olga", "demo") { Comment = "batch 7" }, verifier = new("sara", "demo") { Meaning = "Approved" };
    using PendingWrite alone = await olga.AuthorizeSignedWriteAsync(Operation.Write, release, "true", signer);
    Expect(Reason.VerifierRequired, alone.Decision);
    using PendingWrite verified = await olga.AuthorizeSignedWriteAsync(Operation.Write, release, "true", signer, verifier);
    Expect(Reason.Granted, verified.Decision);
    verified.Finish(0);

    await mirror.FlushAsync();
    Admin("recorded", olga.Id, "\"value\":\"99 °C\"");
    Admin("recorded", olga.Id, "\"upstream_status\":2151415808");
    Admin("recorded", olga.Id, "\"value\":\"8.25\"", "no_grant");
    Admin("recorded", olga.Id, "batch 7", "\"verifier_meaning\":\"Approved\"", "\"granted\"");
}

async Task Revocation()
{
    using Session olga = await mirror.OpenAsync("olga", "demo");
    (Reason seen, object? sender) = (Reason.NoResult, null);
    olga.Changed += (_, _) => throw new InvalidOperationException("This must not stop the next handler.");
    olga.Changed += (_, _) =>
    {
        // A handler may wait for the library.
        mirror.OpenAnonymousAsync().GetAwaiter().GetResult().Dispose();
        seen = olga.Authorize(Operation.Read, setpoint).Reason;
    };
    mirror.Changed += (from, _) => sender = from;
    GC.Collect();
    GC.WaitForPendingFinalizers();

    Admin("revoke");
    await Eventually(() => seen == Reason.Denied && sender == mirror);
    Admin("policy");
    await Eventually(() => seen == Reason.Granted);
    Admin("sessions", "close", "--user", "olga");
    await Eventually(() => seen == Reason.UnknownSession);
}

async Task Disposing()
{
    Session olga = await mirror.OpenAsync("olga", "demo");
    int allowed = 0;
    Task<Decision>[] deciders = [.. Enumerable.Range(0, 3).Select(_ => Task.Factory.StartNew(
        () =>
        {
            Decision decision;
            while ((decision = olga.Authorize(Operation.Read, setpoint)).IsAllowed)
            {
                Interlocked.Increment(ref allowed);
            }

            return decision;
        },
        TaskCreationOptions.LongRunning))];
    await Eventually(() => allowed > 1000);
    await olga.DisposeAsync();
    Array.ForEach(await Task.WhenAll(deciders), last => Expect(Reason.UnknownSession, last, "not open"));
    Check(!IsOpen(olga.Id));
    olga.Dispose();
    await olga.DisposeAsync();
    olga.Changed += (_, _) => { };
    Expect(Reason.UnknownSession, olga.AuthorizeWrite(Operation.Write, setpoint, "1").Decision);
    Check(olga.GetPermissions(setpoint).Mask == 0);

    // A session that is never disposed is closed when it is collected, even with a handler.
    string forgotten = await Task.Run(async () =>
    {
        Session session = await mirror.OpenAnonymousAsync();
        session.Changed += (_, _) => session.Check();
        return session.Id;
    });
    await Eventually(() =>
    {
        GC.Collect();
        return !IsOpen(forgotten);
    });

    Mirror other = await Mirror.ConnectAsync(Options());
    using Session erik = await other.OpenAsync("erik", "demo");
    other.Dispose();
    other.Dispose();
    Expect(Reason.UnknownSession, erik.Authorize(Operation.Read, setpoint));
    Check(!IsOpen(erik.Id));
    await Throws<ObjectDisposedException>(() => other.OpenAnonymousAsync());

    using Session stray = await mirror.OpenAnonymousAsync();
    await using Mirror nextRun = await Mirror.ConnectAsync(Options());
    Check(await nextRun.CloseStraysAsync() == 1);
    nextRun.SetKey("tw_wrong");
    await Fails(Reason.KeyRejected, "invalid_key", () => nextRun.OpenAnonymousAsync());
}

async Task DisposingAScope()
{
    using Session olga = await mirror.OpenAsync("olga", "demo");
    Scope shared = Scope.FromPath(Kettle);
    using var done = new CancellationTokenSource();
    Task[] deciders = [.. Enumerable.Range(0, 3).Select(_ => Task.Factory.StartNew(
        () =>
        {
            while (!done.IsCancellationRequested)
            {
                olga.GetPermissions(Volatile.Read(ref shared));
            }
        },
        TaskCreationOptions.LongRunning))];
    for (int round = 0; round < 20; round++)
    {
        Scope scope = Scope.FromPath(Kettle);
        Volatile.Write(ref shared, scope);
        await Task.Yield();
        Expect(Reason.Granted, olga.Authorize(Operation.Read, scope));
        scope.Dispose();
        Expect(Reason.InvalidArgument, olga.Authorize(Operation.Read, scope));
        GC.Collect();
    }

    await done.CancelAsync();
    await Task.WhenAll(deciders);
}

async Task SilentService()
{
    using var silent = new TcpListener(IPAddress.Loopback, 0);
    silent.Start();
    Mirror offline = await Mirror.ConnectAsync(Options($"http://{silent.LocalEndpoint}", offline: true));
    Check(offline.GetStatus() is { Generation: 0, Error: not null });
    using var cancellation = new CancellationTokenSource();
    Task<Session> cancelled = offline.OpenAsync("olga", "demo", new() { Id = "a" }, cancellation.Token);
    Task<Session> waiting = offline.OpenAsync("olga", "demo", new() { Id = "b" });
    await cancellation.CancelAsync();
    await Throws<OperationCanceledException>(() => cancelled);
    Check(!waiting.IsCompleted);
    await offline.DisposeAsync();
    await Fails(Reason.MirrorClosed, "closed", () => waiting);
}
