namespace Tagward;

/// <summary>Connecting, signing in or preparing a scope has failed. Decisions never throw it: they refuse.</summary>
public sealed class TagwardException : Exception
{
    internal TagwardException(Decision failure)
        : base(failure.Message) => (Reason, StatusCode) = (failure.Reason, failure.StatusCode);

    /// <summary>The kind of failure, such as <see cref="Reason.InvalidCredentials"/>.</summary>
    public Reason Reason { get; }

    /// <summary>The OPC UA status code to give the client. It is never Good.</summary>
    public uint StatusCode { get; }
}
