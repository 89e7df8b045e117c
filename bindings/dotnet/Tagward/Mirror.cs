using Tagward.Interop;

namespace Tagward;

/// <summary>
/// A local copy of one cluster's policy, which follows the service in the background. Make one, and keep it for as long
/// as the server runs. Any thread may use it.
/// </summary>
public sealed class Mirror : IDisposable, IAsyncDisposable
{
    private readonly MirrorHandle handle;
    private readonly ChangeEvent changed;

    private unsafe Mirror(MirrorHandle handle)
    {
        this.handle = handle;
        changed = new(this, (callback, context, out watch) => Native.MirrorWatch(handle, callback, context, out watch));
    }

    /// <summary>Occurs when the policy or any session's answers may have changed.</summary>
    /// <remarks><inheritdoc cref="Session.Changed" path="/remarks/node()"/></remarks>
    public event EventHandler? Changed
    {
        add => changed.Add(value);
        remove => changed.Remove(value);
    }

    /// <summary>Fetches the cluster's policy, and starts to follow it. The cluster need not have a policy yet.</summary>
    /// <exception cref="TagwardException">An option is invalid, the key is rejected, or no answer came.</exception>
    public static async Task<Mirror> ConnectAsync(MirrorOptions options, CancellationToken cancellationToken = default)
    {
        ArgumentNullException.ThrowIfNull(options);
        ArgumentOutOfRangeException.ThrowIfLessThanOrEqual(options.Timeout, TimeSpan.Zero);
        Task<Mirror> connecting = Task.Run(() => Connect(options), cancellationToken);
        try
        {
            return await connecting.WaitAsync(cancellationToken).ConfigureAwait(false);
        }
        catch (OperationCanceledException)
        {
            _ = connecting.ContinueWith(
                late => late.Result.Dispose(), CancellationToken.None, TaskContinuationOptions.OnlyOnRanToCompletion,
                TaskScheduler.Default);
            throw;
        }
    }

    /// <summary>Signs a user in with a password. No thread waits while the service asks the directory.</summary>
    /// <exception cref="TagwardException">The sign-in is refused, or no answer came.</exception>
    public Task<Session> OpenAsync(
        string user, string password, SessionOptions? options = null, CancellationToken cancellationToken = default) =>
        Open(SignIn.Password, user, password, options ?? new(), cancellationToken);

    /// <summary>Opens a session that has no user.</summary>
    /// <exception cref="TagwardException">The service rejected it, or no answer came.</exception>
    public Task<Session> OpenAnonymousAsync(
        SessionOptions? options = null, CancellationToken cancellationToken = default) =>
        Open(SignIn.Anonymous, null, null, options ?? new(), cancellationToken);

    /// <summary>Opens a session for a user whom the gateway has verified. The key needs <c>--assert-identity</c>.</summary>
    /// <exception cref="TagwardException">The sign-in is refused, or no answer came.</exception>
    public Task<Session> OpenAssertedAsync(
        string user, SessionOptions? options = null, CancellationToken cancellationToken = default) =>
        Open(SignIn.Asserted, user, null, options ?? new(), cancellationToken);

    /// <summary>Returns the mirror's current state, without I/O.</summary>
    public unsafe MirrorStatus GetStatus()
    {
        var state = new MirrorState { Size = (nuint)sizeof(MirrorState) };
        new Decision(Native.MirrorGetStatus(handle, ref state)).ThrowUnlessGood();
        var connection = new Decision(state.Connection);
        return new MirrorStatus
        {
            Generation = (long)state.Generation,
            ValidFor = TimeSpan.FromMilliseconds(Math.Min(state.ValidForMs, TimeSpan.MaxValue.TotalMilliseconds - 1)),
            Error = connection.IsAllowed ? null : connection.Message,
            Unreported = (long)state.Unreported,
        };
    }

    /// <summary>Uses another key from now on, as after a rotation. Sessions stay open.</summary>
    /// <exception cref="TagwardException">The key is not one line of text.</exception>
    public void SetKey(string key)
    {
        using var texts = new Texts();
        new Decision(Native.MirrorSetKey(handle, texts.Add(key))).ThrowUnlessGood();
    }

    /// <summary>Sends the queued audit records now. The mirror also sends them by itself, four times a second.</summary>
    /// <exception cref="TagwardException">The service did not take them. They stay queued.</exception>
    public Task FlushAsync() => Task.Run(() => new Decision(Native.MirrorFlush(handle)).ThrowUnlessGood());

    /// <summary>Closes the sessions that an earlier run of the gateway left open, and returns their number.</summary>
    /// <remarks>Call it before you open any. It also closes those of any other gateway that uses the same key.</remarks>
    /// <exception cref="TagwardException">The service rejected it, or no answer came.</exception>
    public Task<int> CloseStraysAsync() => Task.Run(() =>
    {
        new Decision(Native.MirrorCloseStrays(handle, out nuint count)).ThrowUnlessGood();
        return (int)count;
    });

    /// <summary>Closes every session of the mirror, and blocks while the last audit records are sent.</summary>
    /// <remarks>It does not throw if they cannot be sent. To know that they were, call <see cref="FlushAsync"/> first.</remarks>
    public void Dispose()
    {
        changed.Dispose();
        using Borrowed mirror = new(handle);
        // Not left to the handle, which is freed only when the calls that use it have returned. This ends them.
        Native.MirrorClose(mirror.Pointer);
        handle.Dispose();
    }

    /// <summary>Does what <see cref="Dispose"/> does, without blocking the caller.</summary>
    public ValueTask DisposeAsync() => new(Task.Run(Dispose));

    private static unsafe Mirror Connect(MirrorOptions options)
    {
        using var texts = new Texts();
        var settings = new MirrorSettings
        {
            Size = (nuint)sizeof(MirrorSettings),
            Urls = texts.Add(string.Join(',', options.Urls)),
            Key = texts.Add(options.Key),
            Cluster = texts.Add(options.Cluster),
            Authorities = texts.Add(options.AuthoritiesPem),
            Identity = texts.Add(options.IdentityPem),
            TimeoutMs = (uint)Math.Clamp(options.Timeout.TotalMilliseconds, 1, uint.MaxValue),
            Flags = (options.AllowCleartext ? MirrorSettings.AllowCleartext : 0)
                | (options.StartOffline ? MirrorSettings.StartOffline : 0),
        };
        new Decision(Native.MirrorConnect(settings, out MirrorHandle connected)).ThrowUnlessGood();
        return new Mirror(connected);
    }

    private unsafe Task<Session> Open(
        SignIn signIn, string? user, string? password, SessionOptions options, CancellationToken cancellation)
    {
        Result Start(nint context)
        {
            using var texts = new Texts();
            var settings = new SessionSettings
            {
                Size = (nuint)sizeof(SessionSettings),
                SignIn = signIn,
                User = texts.Add(user),
                Password = texts.Add(password),
                Id = texts.Add(options.Id),
                Application = texts.Add(options.Application),
                Endpoint = texts.Add(options.Endpoint),
                SecurityMode = options.SecurityMode,
                Flags = options.TrustedApplication ? SessionSettings.TrustedApplication : 0,
            };
            settings.Zones = texts.AddAll(options.Zones, out settings.ZoneCount);
            return Native.SessionOpenAsync(handle, settings, Request.WithHandle, context);
        }

        Session Finish(Decision opened, nint session)
        {
            opened.ThrowUnlessGood();
            return new Session(this, Handle.Own<SessionHandle>(session));
        }

        return Request.Run(Start, Finish, cancellation);
    }
}
