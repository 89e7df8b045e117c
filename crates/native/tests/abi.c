/* What programs have compiled in: the numbers of the constants and the layout of the structures. None may ever change. */

#include "support.h"

#define IS(constant, number) _Static_assert(TAGWARD_##constant == number, #constant)
#define AT(type, field, offset) _Static_assert(sizeof(void *) != 8 || offsetof(tagward_##type, field) == offset, #field)

static void operation(tagward_operation constant, uint32_t number, const char *name) {
    CHECK(constant == number && tagward_operation_from_name(tagward_str(name)) == number);
}

static void code(uint32_t constant, uint32_t number, const char *name) {
    tagward_result result = {.code = constant};
    EXPECT(result, number, "");
    CHECK(!strcmp(tagward_result_name(result), name));
}

IS(MIRROR_ALLOW_CLEARTEXT, 1);
IS(MIRROR_START_OFFLINE, 2);
IS(SIGN_IN_PASSWORD, 0);
IS(SIGN_IN_ANONYMOUS, 1);
IS(SIGN_IN_ASSERTED, 2);
IS(SECURITY_MODE_NONE, 1);
IS(SECURITY_MODE_SIGN, 2);
IS(SECURITY_MODE_SIGN_AND_ENCRYPT, 3);
IS(SESSION_TRUSTED_APPLICATION, 1);

AT(result, code, 0);
AT(result, message_id, 4);
AT(text, data, 0);
AT(text, length, 8);
AT(mirror_options, urls, 8);
AT(mirror_options, key, 24);
AT(mirror_options, cluster, 40);
AT(mirror_options, authorities, 56);
AT(mirror_options, identity, 72);
AT(mirror_options, timeout_ms, 88);
AT(mirror_options, flags, 92);
AT(mirror_status, unreported, 8);
AT(mirror_status, generation, 16);
AT(mirror_status, valid_for_ms, 24);
AT(mirror_status, connection, 32);
AT(session_options, user, 8);
AT(session_options, password, 24);
AT(session_options, id, 40);
AT(session_options, application, 56);
AT(session_options, endpoint, 72);
AT(session_options, zones, 88);
AT(session_options, zone_count, 96);
AT(session_options, sign_in, 104);
AT(session_options, security_mode, 108);
AT(session_options, flags, 112);
AT(signature, user, 8);
AT(signature, password, 24);
AT(signature, comment, 40);
AT(signature, meaning, 56);
AT(rights, operations, 0);
AT(rights, mask, 8);
AT(rights, user_access_level, 12);
AT(rights, user_executable, 13);
_Static_assert(sizeof(tagward_result) == 8 && sizeof(tagward_rights) == 16, "these have no size field");

int main(void) {
    operation(TAGWARD_OP_BROWSE, 1, "Browse");
    operation(TAGWARD_OP_READ_ROLE_PERMISSIONS, 2, "ReadRolePermissions");
    operation(TAGWARD_OP_READ, 3, "Read");
    operation(TAGWARD_OP_CREATE_MONITORED_ITEMS, 4, "CreateMonitoredItems");
    operation(TAGWARD_OP_TRANSFER_SUBSCRIPTIONS, 5, "TransferSubscriptions");
    operation(TAGWARD_OP_HISTORY_READ, 6, "HistoryRead");
    operation(TAGWARD_OP_RECEIVE_EVENTS, 7, "ReceiveEvents");
    operation(TAGWARD_OP_WRITE, 8, "Write");
    operation(TAGWARD_OP_WRITE_OPERATE, 9, "WriteOperate");
    operation(TAGWARD_OP_WRITE_TUNE, 10, "WriteTune");
    operation(TAGWARD_OP_WRITE_CONFIGURE, 11, "WriteConfigure");
    operation(TAGWARD_OP_HISTORY_INSERT, 12, "HistoryInsert");
    operation(TAGWARD_OP_HISTORY_MODIFY, 13, "HistoryModify");
    operation(TAGWARD_OP_HISTORY_DELETE, 14, "HistoryDelete");
    operation(TAGWARD_OP_HISTORY_UPDATE, 15, "HistoryUpdate");
    operation(TAGWARD_OP_CALL, 16, "Call");
    operation(TAGWARD_OP_ALARM_ACKNOWLEDGE, 17, "AlarmAcknowledge");
    operation(TAGWARD_OP_ALARM_CONFIRM, 18, "AlarmConfirm");
    operation(TAGWARD_OP_ALARM_SHELVE, 19, "AlarmShelve");
    operation(TAGWARD_OP_WRITE_ATTRIBUTE, 20, "WriteAttribute");
    operation(TAGWARD_OP_WRITE_ROLE_PERMISSIONS, 21, "WriteRolePermissions");
    operation(TAGWARD_OP_WRITE_HISTORIZING, 22, "WriteHistorizing");
    operation(TAGWARD_OP_ADD_REFERENCE, 23, "AddReference");
    operation(TAGWARD_OP_REMOVE_REFERENCE, 24, "RemoveReference");
    operation(TAGWARD_OP_DELETE_NODE, 25, "DeleteNode");
    operation(TAGWARD_OP_ADD_NODE, 26, "AddNode");
    code(TAGWARD_NO_RESULT, 0, "no_result");
    code(TAGWARD_GOOD, 1, "granted");
    code(TAGWARD_INVALID_SCOPE, 100, "invalid_scope");
    code(TAGWARD_UNKNOWN_SESSION, 101, "unknown_session");
    code(TAGWARD_ACCOUNT_DISABLED, 102, "account_disabled");
    code(TAGWARD_SESSION_STALE, 103, "session_stale");
    code(TAGWARD_WRONG_CLUSTER, 104, "wrong_cluster");
    code(TAGWARD_NO_POLICY, 105, "no_policy");
    code(TAGWARD_POLICY_STALE, 106, "policy_stale");
    code(TAGWARD_UNKNOWN_SCOPE, 107, "unknown_scope");
    code(TAGWARD_DENIED, 108, "denied");
    code(TAGWARD_INSECURE_CHANNEL, 109, "insecure_channel");
    code(TAGWARD_NOT_WRITABLE, 110, "not_writable");
    code(TAGWARD_SIGNATURE_REQUIRED, 111, "signature_required");
    code(TAGWARD_VERIFIER_REQUIRED, 112, "verifier_required");
    code(TAGWARD_INVALID_SIGNATURE, 113, "invalid_signature");
    code(TAGWARD_NO_GRANT, 114, "no_grant");
    code(TAGWARD_LEVEL_REQUIRED, 115, "level_required");
    code(TAGWARD_INVALID_ARGUMENT, 200, "invalid_argument");
    code(TAGWARD_INTERNAL_ERROR, 201, "internal_error");
    code(TAGWARD_MIRROR_CLOSED, 202, "mirror_closed");
    code(TAGWARD_UNREACHABLE, 203, "unreachable");
    code(TAGWARD_BAD_ANSWER, 204, "bad_answer");
    code(TAGWARD_KEY_REJECTED, 205, "key_rejected");
    code(TAGWARD_INVALID_CREDENTIALS, 206, "invalid_credentials");
    code(TAGWARD_THROTTLED, 207, "throttled");
    code(TAGWARD_UNAVAILABLE, 208, "unavailable");
    code(TAGWARD_REJECTED, 209, "rejected");
    code(9999, 9999, "unknown");
    CHECK(strchr(tagward_version(), '.'));
}
