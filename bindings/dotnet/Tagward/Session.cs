using System.Runtime.InteropServices;
using Tagward.Interop;

namespace Tagward;

/// <summary>
/// One client's session. Its decisions do no I/O, take no lock and never throw: after any failure, and once it is
/// disposed, they refuse. Any thread may use it, also while another disposes it.
/// </summary>
public sealed class Session : IDisposable, IAsyncDisposable
{
    private static readonly Result Closed = new(Reason.UnknownSession, 0);

    private readonly SessionHandle handle;
    private readonly ChangeEvent changed;

    /// <summary>It is only held, because a mirror that is collected closes its sessions.</summary>
    private readonly object mirror;

    internal unsafe Session(object mirror, SessionHandle handle)
    {
        (this.mirror, this.handle) = (mirror, handle);
        Id = Marshal.PtrToStringUTF8((nint)Native.SessionId(handle))!;
        User = Marshal.PtrToStringUTF8((nint)Native.SessionUser(handle));
        changed = new(this, (callback, context, out watch) => Native.SessionWatch(handle, callback, context, out watch));
    }

    /// <summary>
    /// Occurs when this session's answers may have changed: on a new policy or new groups, when either becomes stale or
    /// fresh again, and when the service closes the session. Ask again.
    /// </summary>
    /// <remarks>
    /// Handlers run on the thread pool, one at a time. Several changes may give one event. Disposing does not wait for a
    /// handler that is running. An exception from a handler goes to <see cref="System.Diagnostics.Trace"/>.
    /// </remarks>
    public event EventHandler? Changed
    {
        add => changed.Add(value);
        remove => changed.Remove(value);
    }

    /// <summary>The session's id at the service and in the audit trail.</summary>
    public string Id { get; }

    /// <summary>The user's name as the directory spelled it at sign-in, or null for an anonymous session.</summary>
    public string? User { get; }

    /// <summary>Decides whether the session may do an operation at a node. It allocates no memory.</summary>
    /// <remarks>Writes and refusals are sent to the audit trail in the background.</remarks>
    public Decision Authorize(Operation operation, Scope scope)
    {
        using Borrowed session = new(handle), node = new(scope?.Handle);
        return Decided(session, Native.Authorize(session.Pointer, operation, node.Pointer));
    }

    /// <summary>Decides with a second node that must allow it too: a Call's Object, or an event's EventType.</summary>
    public Decision Authorize(Operation operation, Scope scope, Scope with)
    {
        using Borrowed session = new(handle), node = new(scope?.Handle), second = new(with?.Handle);
        return Decided(session, Native.AuthorizeWith(session.Pointer, operation, node.Pointer, second.Pointer));
    }

    /// <summary>Decides for the node at a path. A <see cref="Scope"/> that is prepared once is faster.</summary>
    public Decision Authorize(Operation operation, string path)
    {
        using Borrowed session = new(handle);
        using var texts = new Texts();
        return Decided(session, Native.AuthorizePath(session.Pointer, operation, texts.Add(path)));
    }

    /// <summary>Decides for the node that declares this <c>id</c> in the policy.</summary>
    public Decision AuthorizeById(Operation operation, string id)
    {
        using Borrowed session = new(handle);
        using var texts = new Texts();
        return Decided(session, Native.AuthorizeId(session.Pointer, operation, texts.Add(id)));
    }

    /// <summary>Returns a node's permission mask and UserAccessLevel. It is not audited.</summary>
    public Rights GetPermissions(Scope scope)
    {
        using Borrowed session = new(handle), node = new(scope?.Handle);
        Native.Permissions(session.Pointer, node.Pointer, out Rights rights);
        return rights;
    }

    /// <summary>Says whether the session can be granted anything, or is closed, disabled, stale or without a policy.</summary>
    public Decision Check()
    {
        using Borrowed session = new(handle);
        return Decided(session, Native.SessionCheck(session.Pointer));
    }

    /// <summary>Decides a write, and records the decision with its value, whether it is allowed or refused.</summary>
    /// <param name="operation">Write, or another operation that changes something.</param>
    /// <param name="scope">The node.</param>
    /// <param name="value">The value as the audit trail will show it, cut at 4,096 bytes. Leave passwords out.</param>
    public PendingWrite AuthorizeWrite(Operation operation, Scope scope, string value)
    {
        using Borrowed session = new(handle), node = new(scope?.Handle);
        using var texts = new Texts();
        Result result = Native.AuthorizeWrite(session.Pointer, operation, node.Pointer, texts.Add(value), out var write);
        return new PendingWrite(Decided(session, result), write);
    }

    /// <summary>The same with a second node that must allow it too: a Call's Object. The value is its arguments.</summary>
    public PendingWrite AuthorizeWrite(Operation operation, Scope scope, Scope with, string value)
    {
        using Borrowed session = new(handle), node = new(scope?.Handle), second = new(with?.Handle);
        using var texts = new Texts();
        Result result = Native.AuthorizeWriteWith(
            session.Pointer, operation, node.Pointer, second.Pointer, texts.Add(value), out var write);
        return new PendingWrite(Decided(session, result), write);
    }

    /// <summary>Asks the service for a SecuredWrite, or with a verifier for a VerifiedWrite.</summary>
    /// <remarks>The service checks the passwords and stores the record first. If it gives no answer, that is a refusal.</remarks>
    public unsafe Task<PendingWrite> AuthorizeSignedWriteAsync(
        Operation operation, Scope scope, string value, Signature signer, Signature? verifier = null,
        CancellationToken cancellationToken = default)
    {
        Result Start(nint context)
        {
            using Borrowed session = new(handle), node = new(scope?.Handle);
            using var texts = new Texts();
            SignedBy first = Signed(signer, texts), second = Signed(verifier, texts);
            return session.Pointer == 0 ? Closed : Native.AuthorizeSignedWriteAsync(
                session.Pointer, operation, node.Pointer, texts.Add(value), &first, verifier is null ? null : &second,
                Request.WithHandle, context);
        }

        PendingWrite Finish(Decision decision, nint write)
        {
            GC.KeepAlive(mirror);
            return new PendingWrite(decision, Handle.Own<WriteHandle>(write));
        }

        return Request.Run(Start, Finish, cancellationToken);
    }

    /// <summary>Closes the session at once, without I/O. The service is told in the background.</summary>
    public unsafe void Dispose() => Close(null, 0);

    /// <summary>Closes the session at once, and then waits until the service has been told or has failed to answer.</summary>
    public unsafe ValueTask DisposeAsync() =>
        new(Request.Run(context => Close(Request.WithResult, context), (told, _) => told, CancellationToken.None));

    private static Decision Decided(in Borrowed session, Result result) => new(session.Pointer == 0 ? Closed : result);

    private static unsafe SignedBy Signed(Signature? signature, Texts texts) => new()
    {
        Size = (nuint)sizeof(SignedBy),
        User = texts.Add(signature?.User),
        Password = texts.Add(signature?.Password),
        Comment = texts.Add(signature?.Comment),
        Meaning = texts.Add(signature?.Meaning),
    };

    private unsafe Result Close(delegate* unmanaged[Cdecl]<nint, Result, void> callback, nint context)
    {
        changed.Dispose();
        using Borrowed session = new(handle);
        handle.Dispose();
        return Native.SessionCloseAsync(session.Pointer, callback, context);
    }
}
