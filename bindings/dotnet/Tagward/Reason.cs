namespace Tagward;

/// <summary>Why something was allowed, was refused or failed. Later versions may add reasons to refuse.</summary>
public enum Reason
{
    /// <summary>Nothing was decided. The default <see cref="Decision"/> has this reason.</summary>
    NoResult = 0,

    /// <summary>The operation is allowed. No other reason allows it.</summary>
    Granted = 1,

    /// <summary>The scope is malformed.</summary>
    InvalidScope = 100,

    /// <summary>The session is not open, or belongs to another gateway.</summary>
    UnknownSession = 101,

    /// <summary>The account is gone, disabled, expired or locked by an administrator.</summary>
    AccountDisabled = 102,

    /// <summary>The user's groups are too old, and the directory did not answer.</summary>
    SessionStale = 103,

    /// <summary>The scope is in another cluster than the session.</summary>
    WrongCluster = 104,

    /// <summary>No policy is loaded for the cluster.</summary>
    NoPolicy = 105,

    /// <summary>The policy has not been confirmed by the database for too long.</summary>
    PolicyStale = 106,

    /// <summary>The policy knows no such namespace, id or path.</summary>
    UnknownScope = 107,

    /// <summary>A deny covers a needed permission.</summary>
    Denied = 108,

    /// <summary>The channel does not meet the node's restrictions.</summary>
    InsecureChannel = 109,

    /// <summary>The node is classified ViewOnly.</summary>
    NotWritable = 110,

    /// <summary>The write needs a signature.</summary>
    SignatureRequired = 111,

    /// <summary>The write needs a second person to verify it.</summary>
    VerifierRequired = 112,

    /// <summary>The credentials are wrong, or signer and verifier are one account.</summary>
    InvalidSignature = 113,

    /// <summary>No grant gives every needed permission.</summary>
    NoGrant = 114,

    /// <summary>A required security level is not held.</summary>
    LevelRequired = 115,

    /// <summary>An argument is null, disposed, not valid Unicode, or otherwise invalid.</summary>
    InvalidArgument = 200,

    /// <summary>The native library panicked, or could not start a thread.</summary>
    InternalError = 201,

    /// <summary>The mirror has been disposed.</summary>
    MirrorClosed = 202,

    /// <summary>The service gave no answer in time.</summary>
    Unreachable = 203,

    /// <summary>The service's answer cannot be understood.</summary>
    BadAnswer = 204,

    /// <summary>The gateway's key is not valid, or may not do this.</summary>
    KeyRejected = 205,

    /// <summary>The user cannot sign in with these credentials.</summary>
    InvalidCredentials = 206,

    /// <summary>There were too many wrong passwords, or too many sessions are open.</summary>
    Throttled = 207,

    /// <summary>The service, its database or its directory is unavailable.</summary>
    Unavailable = 208,

    /// <summary>The service rejected the request.</summary>
    Rejected = 209,
}
