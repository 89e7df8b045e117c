using System.Runtime.InteropServices;

namespace Tagward;

/// <summary>All that a session may do at one node without a signature. The default value allows nothing.</summary>
[StructLayout(LayoutKind.Sequential, Size = 16)]
public readonly struct Rights
{
    // The library fills in these fields, which are those of tagward_rights.
    private readonly ulong operations;
    private readonly uint mask;
    private readonly byte userAccessLevel, userExecutable;

    /// <summary>The allowed operations as OPC UA's PermissionType, for RolePermissions and UserRolePermissions.</summary>
    public uint Mask => mask;

    /// <summary>1 read, 2 write, 4 history read, 8 history write. AND it with the node's own AccessLevel.</summary>
    public byte UserAccessLevel => userAccessLevel;

    /// <summary>Whether the method may be called. AND it with the method's own Executable.</summary>
    public bool UserExecutable => userExecutable != 0;

    /// <summary>Whether the operation is allowed. To act on it, ask the session, so that it is audited.</summary>
    public bool Allows(Operation operation) => (uint)operation < 64 && ((operations >> (int)operation) & 1) != 0;
}
