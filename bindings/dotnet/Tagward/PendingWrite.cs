using Tagward.Interop;

namespace Tagward;

/// <summary>
/// The decision on a write or a call. If it is allowed, do the write and call <see cref="Finish"/>. If it is disposed
/// without that, as when you cannot tell whether the write happened, it is recorded without an outcome.
/// </summary>
public sealed class PendingWrite : IDisposable
{
    private readonly WriteHandle handle;

    internal PendingWrite(Decision decision, WriteHandle handle) => (Decision, this.handle) = (decision, handle);

    /// <summary>Whether the write may go ahead, and why.</summary>
    public Decision Decision { get; }

    /// <summary>Reports the OPC UA status code that the write itself gave. It does no I/O.</summary>
    /// <exception cref="InvalidOperationException">The write was refused, or is finished or disposed.</exception>
    public void Finish(uint statusCode)
    {
        if (Native.WriteFinish(handle, statusCode).Code != Reason.Granted)
        {
            throw new InvalidOperationException("The write was refused, or is finished already.");
        }
    }

    /// <summary>Releases the write.</summary>
    public void Dispose() => handle.Dispose();
}
