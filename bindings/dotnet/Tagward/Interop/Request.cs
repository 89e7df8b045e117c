using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace Tagward.Interop;

/// <summary>Turns a function that calls back once into a task. No thread waits meanwhile.</summary>
internal static unsafe class Request
{
    /// <summary>Makes the call, with this context for <see cref="WithHandle"/> or <see cref="WithResult"/>.</summary>
    internal delegate Result Start(nint context);

    internal static delegate* unmanaged[Cdecl]<nint, Result, nint, void> WithHandle => &OnHandle;

    internal static delegate* unmanaged[Cdecl]<nint, Result, void> WithResult => &OnResult;

    /// <summary>Starts a request. <paramref name="finish"/> makes the task's result, and takes over any handle.</summary>
    internal static Task<T> Run<T>(Start start, Func<Decision, nint, T> finish, CancellationToken cancellation)
    {
        if (cancellation.IsCancellationRequested)
        {
            return Task.FromCanceled<T>(cancellation);
        }

        // The caller's code must not run on the library's thread, where it would hold up other callbacks.
        var source = new TaskCompletionSource<T>(TaskCreationOptions.RunContinuationsAsynchronously);
        CancellationTokenRegistration registration = cancellation.Register(() => source.TrySetCanceled(cancellation));
        Action<Decision, nint> complete = (decision, handle) =>
        {
            registration.Unregister();
            try
            {
                T value = finish(decision, handle);
                if (!source.TrySetResult(value))
                {
                    // The caller has cancelled, so nobody else would close what was opened.
                    (value as IDisposable)?.Dispose();
                }
            }
            catch (Exception exception)
            {
                source.TrySetException(exception);
            }
        };

        GCHandle context = GCHandle.Alloc(complete);
        Result started = default;
        try
        {
            started = start(GCHandle.ToIntPtr(context));
        }
        finally
        {
            // Only a good result promises a callback.
            if (started.Code != Reason.Granted)
            {
                Complete(GCHandle.ToIntPtr(context), started, 0);
            }
        }

        return source.Task;
    }

    private static void Complete(nint context, Result result, nint handle)
    {
        GCHandle kept = GCHandle.FromIntPtr(context);
        var complete = (Action<Decision, nint>)kept.Target!;
        kept.Free();
        complete(new Decision(result), handle);
    }

    [UnmanagedCallersOnly(CallConvs = [typeof(CallConvCdecl)])]
    private static void OnHandle(nint context, Result result, nint handle) => Complete(context, result, handle);

    [UnmanagedCallersOnly(CallConvs = [typeof(CallConvCdecl)])]
    private static void OnResult(nint context, Result result) => Complete(context, result, 0);
}
