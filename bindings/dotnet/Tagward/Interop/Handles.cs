using System.Runtime.InteropServices;

namespace Tagward.Interop;

/// <summary>A handle of the library. It is freed when it has been disposed and no call uses it any more.</summary>
internal abstract class Handle() : SafeHandle(0, ownsHandle: true)
{
    private volatile bool disposed;

    public sealed override bool IsInvalid => handle == 0;

    /// <summary>Unlike IsClosed, it does not wait for the calls that use the handle, which may never all pause.</summary>
    internal bool IsDisposed => disposed;

    /// <summary>Takes over a pointer that a callback was given.</summary>
    internal static T Own<T>(nint pointer)
        where T : Handle, new()
    {
        var owner = new T();
        owner.SetHandle(pointer);
        return owner;
    }

    protected abstract void Free();

    protected sealed override void Dispose(bool disposing)
    {
        disposed = true;
        base.Dispose(disposing);
    }

    protected sealed override bool ReleaseHandle()
    {
        Free();
        return true;
    }
}

internal sealed class MirrorHandle : Handle
{
    protected override void Free() => Native.MirrorFree(handle);
}

internal sealed class SessionHandle : Handle
{
    protected override void Free() => Native.SessionFree(handle);
}

internal sealed class ScopeHandle : Handle
{
    protected override void Free() => Native.ScopeFree(handle);
}

internal sealed class WriteHandle : Handle
{
    protected override void Free() => Native.WriteFree(handle);
}

internal sealed class WatchHandle : Handle
{
    /// <summary>The callback's context, which must live as long as the watch.</summary>
    internal GCHandle Context { get; set; }

    protected override void Free()
    {
        Native.WatchFree(handle);
        Context.Free();
    }
}

/// <summary>
/// Keeps a handle from being freed during a call. A handle that is null or disposed gives a null pointer, which the
/// library refuses. The marshaller would throw instead, and a decision must never throw.
/// </summary>
internal readonly ref struct Borrowed
{
    private readonly Handle? held;

    internal Borrowed(Handle? handle)
    {
        if (handle is { IsDisposed: false } && TryAddRef(handle))
        {
            held = handle;
            Pointer = handle.DangerousGetHandle();
        }
    }

    internal nint Pointer { get; }

    public void Dispose() => held?.DangerousRelease();

    private static bool TryAddRef(Handle handle)
    {
        bool added = false;
        try
        {
            handle.DangerousAddRef(ref added);
        }
        catch (ObjectDisposedException)
        {
            // Another thread has just disposed it.
        }

        return added;
    }
}
