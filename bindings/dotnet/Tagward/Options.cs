namespace Tagward;

// These are classes and not records, because a record would print its key or password.

/// <summary>How a <see cref="Mirror"/> reaches the service.</summary>
public sealed class MirrorOptions
{
    /// <summary>The service's URL, or those of its replicas.</summary>
    public required IReadOnlyList<string> Urls { get; init; }

    /// <summary>A gateway key that was created with <c>--mirror</c>.</summary>
    public required string Key { get; init; }

    /// <summary>The cluster to mirror.</summary>
    public required string Cluster { get; init; }

    /// <summary>The certificate authorities to trust instead of the system's, as PEM text.</summary>
    public string? AuthoritiesPem { get; init; }

    /// <summary>A client certificate and its private key, together as PEM text.</summary>
    public string? IdentityPem { get; init; }

    /// <summary>The time limit of each request, including its retries. The default is 10 seconds.</summary>
    public TimeSpan Timeout { get; init; } = TimeSpan.FromSeconds(10);

    /// <summary>Permits <c>http://</c> to another machine. Keys and passwords are then sent unencrypted.</summary>
    public bool AllowCleartext { get; init; }

    /// <summary>Does not wait for the service, so that a gateway can start while it is down.</summary>
    public bool StartOffline { get; init; }
}

/// <summary>OPC UA's MessageSecurityMode, with the same numbers.</summary>
public enum SecurityMode
{
    /// <summary>Messages are not protected.</summary>
    None = 1,

    /// <summary>Messages are signed.</summary>
    Sign = 2,

    /// <summary>Messages are signed and encrypted.</summary>
    SignAndEncrypt = 3,
}

/// <summary>What the gateway knows about the connection that a session came in on.</summary>
public sealed class SessionOptions
{
    /// <summary>How messages are protected.</summary>
    public SecurityMode SecurityMode { get; init; } = SecurityMode.None;

    /// <summary>The client's application URI.</summary>
    public string? Application { get; init; }

    /// <summary>Whether the gateway trusts the client's certificate.</summary>
    public bool TrustedApplication { get; init; }

    /// <summary>The URL of the endpoint that the client connected to.</summary>
    public string? Endpoint { get; init; }

    /// <summary>The network zones that the client is in.</summary>
    public IReadOnlyList<string> Zones { get; init; } = [];

    /// <summary>The gateway's own id for the session, of up to 256 bytes. Without it, the id is random.</summary>
    public string? Id { get; init; }
}

/// <summary>Who signs or verifies a write.</summary>
/// <param name="user">The user's name as typed.</param>
/// <param name="password">The user's password.</param>
public sealed class Signature(string user, string password)
{
    /// <summary>The user's name as typed.</summary>
    public string User { get; } = user;

    /// <summary>The reason for the write, for the audit trail.</summary>
    public string? Comment { get; init; }

    /// <summary>What signing means, such as "Approved", in at most 256 bytes.</summary>
    public string? Meaning { get; init; }

    internal string Password { get; } = password;
}
