using System.Runtime.InteropServices;

namespace Tagward.Interop;

// The structures of tagward.h, with their fields in the same order.

/// <summary>tagward_result.</summary>
[StructLayout(LayoutKind.Sequential)]
internal readonly record struct Result(Reason Code, uint MessageId);

/// <summary>tagward_text.</summary>
[StructLayout(LayoutKind.Sequential)]
internal readonly record struct Text(nint Data, nuint Length);

/// <summary>tagward_mirror_options.</summary>
[StructLayout(LayoutKind.Sequential)]
internal struct MirrorSettings
{
    internal const uint AllowCleartext = 1, StartOffline = 2;

    internal nuint Size;
    internal Text Urls, Key, Cluster, Authorities, Identity;
    internal uint TimeoutMs, Flags;
}

/// <summary>tagward_mirror_status.</summary>
[StructLayout(LayoutKind.Sequential)]
internal struct MirrorState
{
    internal nuint Size, Unreported;
    internal ulong Generation, ValidForMs;
    internal Result Connection;
}

/// <summary>The TAGWARD_SIGN_IN_ constants.</summary>
internal enum SignIn
{
    Password = 0,
    Anonymous = 1,
    Asserted = 2,
}

/// <summary>tagward_session_options.</summary>
[StructLayout(LayoutKind.Sequential)]
internal unsafe struct SessionSettings
{
    internal const uint TrustedApplication = 1;

    internal nuint Size;
    internal Text User, Password, Id, Application, Endpoint;
    internal Text* Zones;
    internal nuint ZoneCount;
    internal SignIn SignIn;
    internal SecurityMode SecurityMode;
    internal uint Flags, Reserved;
}

/// <summary>tagward_signature.</summary>
[StructLayout(LayoutKind.Sequential)]
internal struct SignedBy
{
    internal nuint Size;
    internal Text User, Password, Comment, Meaning;
}
