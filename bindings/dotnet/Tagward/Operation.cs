namespace Tagward;

/// <summary>What a session wants to do. The default value is not an operation, and is refused.</summary>
public enum Operation
{
    /// <summary>Sees the node, and reads its attributes other than Value and RolePermissions.</summary>
    Browse = 1,

    /// <summary>Reads the RolePermissions attribute.</summary>
    ReadRolePermissions = 2,

    /// <summary>Reads the value.</summary>
    Read = 3,

    /// <summary>Subscribes to the value.</summary>
    CreateMonitoredItems = 4,

    /// <summary>Takes over a monitored item from another session.</summary>
    TransferSubscriptions = 5,

    /// <summary>Reads history.</summary>
    HistoryRead = 6,

    /// <summary>Receives an event. The second scope is its EventType.</summary>
    ReceiveEvents = 7,

    /// <summary>Writes the value. The node's classification decides what that needs.</summary>
    Write = 8,

    /// <summary>Writes the value as an operator.</summary>
    WriteOperate = 9,

    /// <summary>Writes the value as a tuning parameter.</summary>
    WriteTune = 10,

    /// <summary>Writes the value as configuration.</summary>
    WriteConfigure = 11,

    /// <summary>Inserts history.</summary>
    HistoryInsert = 12,

    /// <summary>Replaces history.</summary>
    HistoryModify = 13,

    /// <summary>Deletes history.</summary>
    HistoryDelete = 14,

    /// <summary>Inserts or replaces history.</summary>
    HistoryUpdate = 15,

    /// <summary>Calls a method. The second scope is its Object.</summary>
    Call = 16,

    /// <summary>Acknowledges an alarm.</summary>
    AlarmAcknowledge = 17,

    /// <summary>Confirms an alarm.</summary>
    AlarmConfirm = 18,

    /// <summary>Shelves an alarm.</summary>
    AlarmShelve = 19,

    /// <summary>Writes an attribute other than Value, RolePermissions and Historizing.</summary>
    WriteAttribute = 20,

    /// <summary>Writes the RolePermissions attribute.</summary>
    WriteRolePermissions = 21,

    /// <summary>Writes the Historizing attribute.</summary>
    WriteHistorizing = 22,

    /// <summary>Adds a reference.</summary>
    AddReference = 23,

    /// <summary>Removes a reference.</summary>
    RemoveReference = 24,

    /// <summary>Deletes the node.</summary>
    DeleteNode = 25,

    /// <summary>Adds a node below this one.</summary>
    AddNode = 26,
}
