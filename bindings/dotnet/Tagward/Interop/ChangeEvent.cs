using System.Diagnostics;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace Tagward.Interop;

/// <summary>The Changed event of a mirror or a session. The library is asked to watch when the first handler comes.</summary>
internal sealed unsafe class ChangeEvent(object sender, ChangeEvent.Watch startWatch) : IDisposable
{
    private readonly Lock gate = new();
    private volatile EventHandler? handlers;
    private WatchHandle? watch;
    private bool disposed;

    /// <summary>The notifications that have come and have not been handled yet.</summary>
    private int pending;

    internal delegate Result Watch(delegate* unmanaged[Cdecl]<nint, void> callback, nint context, out WatchHandle watch);

    internal void Add(EventHandler? handler)
    {
        lock (gate)
        {
            if (disposed)
            {
                return;
            }

            handlers += handler;
            watch ??= Start();
        }
    }

    internal void Remove(EventHandler? handler)
    {
        lock (gate)
        {
            handlers -= handler;
        }
    }

    public void Dispose()
    {
        lock (gate)
        {
            (disposed, handlers) = (true, null);
            watch?.Dispose();
        }
    }

    private WatchHandle? Start()
    {
        // Weak, so that a session that was never disposed can still be collected, and is then closed.
        GCHandle context = GCHandle.Alloc(this, GCHandleType.Weak);
        var started = new Decision(startWatch(&OnChange, GCHandle.ToIntPtr(context), out WatchHandle handle));
        if (started.IsAllowed)
        {
            handle.Context = context;
            return handle;
        }

        context.Free();
        handle.Dispose();
        // Nothing changes any more in a mirror that is closed.
        return started.Reason == Reason.MirrorClosed ? null : throw new TagwardException(started);
    }

    [UnmanagedCallersOnly(CallConvs = [typeof(CallConvCdecl)])]
    private static void OnChange(nint context)
    {
        // On the thread pool, so that a slow handler cannot delay a sign-in.
        if (GCHandle.FromIntPtr(context).Target is ChangeEvent self && Interlocked.Increment(ref self.pending) == 1)
        {
            ThreadPool.UnsafeQueueUserWorkItem(static self => self.Raise(), self, preferLocal: false);
        }
    }

    private void Raise()
    {
        for (int seen = Volatile.Read(ref pending); seen > 0; seen = Interlocked.Add(ref pending, -seen))
        {
            foreach (EventHandler handler in Delegate.EnumerateInvocationList(handlers))
            {
                try
                {
                    handler(sender, EventArgs.Empty);
                }
                catch (Exception exception)
                {
                    // One handler's fault must not keep a revocation from the others, or end the server.
                    Trace.TraceError($"A handler of Tagward's Changed event threw: {exception}");
                }
            }
        }
    }
}
