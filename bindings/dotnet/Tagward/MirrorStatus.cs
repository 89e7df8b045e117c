namespace Tagward;

/// <summary>The state of a <see cref="Mirror"/>, for a gateway's own health check.</summary>
public sealed record MirrorStatus
{
    /// <summary>The generation of the policy that it enforces, or 0 if it has none.</summary>
    public long Generation { get; internal init; }

    /// <summary>The time left until that generation is stale.</summary>
    public TimeSpan ValidFor { get; internal init; }

    /// <summary>Why it does not hear from the service or cannot fetch its policy, or null if all is well.</summary>
    public string? Error { get; internal init; }

    /// <summary>How many audit records have not reached the service yet.</summary>
    public long Unreported { get; internal init; }
}
