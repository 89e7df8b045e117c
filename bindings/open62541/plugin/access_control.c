/* The hooks of UA_AccessControl. The session context is NULL for a subscription that has lost its session, and
 * libtagward refuses a NULL session. */

#include "nodes.h"

#include <string.h>

/* The hooks' signatures are open62541's. */
#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

/* Whether every session may browse and read it. Ids from 50,000 on are those that open62541 gives to added nodes. */
static bool is_public(const UA_NodeId *id) {
    if (id->namespaceIndex != 0 || id->identifierType != UA_NODEIDTYPE_NUMERIC) return false;
    UA_UInt32 number = id->identifier.numeric;
    /* Server/ServerDiagnostics and the nodes below it, which tell of other clients. */
    bool diagnostics = (number >= 2274 && number <= 2294) || (number >= 3705 && number <= 3708);
    return number < 50000 && !diagnostics;
}

static void close_session(UA_Server *server, UA_AccessControl *control, const UA_NodeId *session_id, void *context) {
    tagward_ua_client *client = context;
    if (!client) return;
    /* It also ends any clone that the server's author has made, and does not wait for the service. */
    tagward_session_close_async(client->session, NULL, NULL);
    tagward_session_free(client->session);
    UA_free(client);
}

static UA_StatusCode activate_session(UA_Server *server, UA_AccessControl *control,
                                      const UA_EndpointDescription *endpoint, const UA_ByteString *certificate,
                                      const UA_NodeId *session_id, const UA_ExtensionObject *token, void **context) {
    /* Here, because no request for history comes before it, whenever the server's author has set the database. */
    tagward_ua_wrap_history(server);

    tagward_session_options options = {.size = sizeof options, .security_mode = (uint32_t)endpoint->securityMode};
    if (endpoint->endpointUrl.length) options.endpoint = tagward_ua_text(endpoint->endpointUrl);
    if (UA_ExtensionObject_hasDecodedType(token, &UA_TYPES[UA_TYPES_USERNAMEIDENTITYTOKEN])) {
        const UA_UserNameIdentityToken *user = token->content.decoded.data;
        options.user = tagward_ua_text(user->userName);
        options.password = tagward_ua_text(user->password);
    } else if (token->encoding == UA_EXTENSIONOBJECT_ENCODED_NOBODY ||
               UA_ExtensionObject_hasDecodedType(token, &UA_TYPES[UA_TYPES_ANONYMOUSIDENTITYTOKEN])) {
        options.sign_in = TAGWARD_SIGN_IN_ANONYMOUS;
    } else {
        return UA_STATUSCODE_BADIDENTITYTOKENINVALID;
    }

    tagward_ua_client *client = UA_calloc(1, sizeof *client);
    if (!client) return UA_STATUSCODE_BADOUTOFMEMORY;
    client->security_mode = endpoint->securityMode;
    /* This hook cannot answer later, so the server waits for the directory. */
    tagward_result result = tagward_session_open(tagward_ua_of(server)->mirror, &options, &client->session);
    if (!tagward_is_good(result)) {
        UA_LOG_WARNING(UA_Server_getConfig(server)->logging, UA_LOGCATEGORY_SESSION, "tagward refused a sign-in: %s",
                       tagward_message(result));
        UA_free(client);
        /* A session that was active stays as it was, on its former channel. */
        return UA_STATUSCODE_BADUSERACCESSDENIED;
    }
    /* A session can be activated again, perhaps on a weaker channel. It then gets a new session in tagward. */
    close_session(server, control, session_id, *context);
    *context = client;
    return UA_STATUSCODE_GOOD;
}

static UA_Boolean allow_browse(UA_Server *server, UA_AccessControl *control, const UA_NodeId *session_id, void *context,
                               const UA_NodeId *id, void *node_context) {
    const tagward_session *session = tagward_ua_session(context);
    const tagward_scope *scope = tagward_ua_scope(server, id);
    if (!scope && is_public(id)) return session != NULL;
    return tagward_is_good(tagward_authorize(session, TAGWARD_OP_BROWSE, scope));
}

static UA_Byte user_access_level(UA_Server *server, UA_AccessControl *control, const UA_NodeId *session_id,
                                 void *context, const UA_NodeId *id, void *node_context) {
    const UA_Byte writing =
        UA_ACCESSLEVELMASK_WRITE | UA_ACCESSLEVELMASK_STATUSWRITE | UA_ACCESSLEVELMASK_TIMESTAMPWRITE;
    const tagward_session *session = tagward_ua_session(context);
    const governed_node *node = tagward_ua_find(server, id);
    if (!node || node->describes_arguments)
        return allow_browse(server, control, session_id, context, id, node_context) ? UA_ACCESSLEVELMASK_READ : 0;
    if (!session || !tagward_ua_is_wrapped(server, id)) return 0;

    tagward_rights rights;
    tagward_permissions(session, node->scope, &rights);
    UA_Byte level = rights.user_access_level;
    switch (tagward_ua_of(server)->request) {
    case UA_NS0ID_WRITEREQUEST:
        /* The write goes on to the plugin's own callback, which decides it and can record even a refused value. */
        return level | writing;
    case UA_NS0ID_HISTORYREADREQUEST:
    case UA_NS0ID_HISTORYUPDATEREQUEST:
        break;
    default:
        /* A read or a sample. It is decided by the call that also tells the audit trail. */
        if (!tagward_is_good(tagward_authorize(session, TAGWARD_OP_READ, node->scope)))
            level &= (UA_Byte)~UA_ACCESSLEVELMASK_READ;
    }
    return level & UA_ACCESSLEVELMASK_WRITE ? level | writing : level;
}

static bool may_call(UA_Server *server, void *context, const UA_NodeId *id) {
    tagward_rights rights;
    tagward_permissions(tagward_ua_session(context), tagward_ua_scope(server, id), &rights);
    return rights.user_executable;
}

static UA_Boolean user_executable(UA_Server *server, UA_AccessControl *control, const UA_NodeId *session_id,
                                  void *context, const UA_NodeId *method, void *method_context) {
    return tagward_ua_is_wrapped(server, method) && may_call(server, context, method);
}

static UA_Boolean allow_call(UA_Server *server, UA_AccessControl *control, const UA_NodeId *session_id, void *context,
                             const UA_NodeId *method, void *method_context, const UA_NodeId *object,
                             void *object_context) {
    if (!tagward_ua_is_wrapped(server, method)) return false;
    /* An allowed call is recorded later, with its arguments. A refused one goes no further, so it is recorded now. */
    return (may_call(server, context, method) && may_call(server, context, object)) ||
           tagward_is_good(tagward_authorize_with(tagward_ua_session(context), TAGWARD_OP_CALL,
                                                  tagward_ua_scope(server, method), tagward_ua_scope(server, object)));
}

#ifdef UA_ENABLE_SUBSCRIPTIONS
/* Values that are queued go with the subscription, so the new session must be the same user's on as good a channel. */
static UA_Boolean allow_transfer(UA_Server *server, UA_AccessControl *control, const UA_NodeId *old_id,
                                 void *old_context, const UA_NodeId *new_id, void *new_context) {
    const tagward_ua_client *from = old_context, *to = new_context;
    if (!from || !to || to->security_mode < from->security_mode) return false;
    const char *old_user = tagward_session_user(from->session), *new_user = tagward_session_user(to->session);
    return old_user && new_user && !strcmp(old_user, new_user);
}
#endif

/* No hook could record a write of another attribute, and an added node would have no path. So these are refused. */
static UA_UInt32 no_attribute(UA_Server *server, UA_AccessControl *control, const UA_NodeId *session_id, void *context,
                              const UA_NodeId *id, void *node_context) {
    return 0;
}

#define REFUSE(hook, Item)                                                                                            \
    static UA_Boolean hook(UA_Server *server, UA_AccessControl *control, const UA_NodeId *session_id, void *context,  \
                           const Item *item) {                                                                        \
        return false;                                                                                                 \
    }

REFUSE(no_new_node, UA_AddNodesItem)
REFUSE(no_new_reference, UA_AddReferencesItem)
REFUSE(no_deleted_node, UA_DeleteNodesItem)
REFUSE(no_deleted_reference, UA_DeleteReferencesItem)

/* Notes which request is being served, because user_access_level() is not told whether a read or a write asks. */
static void note_request(UA_Server *server, UA_ApplicationNotificationType type, const UA_KeyValueMap payload) {
    tagward_ua *plugin = tagward_ua_of(server);
    const UA_NodeId *request =
        UA_KeyValueMap_getScalar(&payload, UA_QUALIFIEDNAME(0, "service-type"), &UA_TYPES[UA_TYPES_NODEID]);
    plugin->request = type == UA_APPLICATIONNOTIFICATIONTYPE_SERVICE_BEGIN && request ? request->identifier.numeric : 0;
    if (plugin->notify) plugin->notify(server, type, payload);
}

static void clear(UA_AccessControl *control) {
    UA_Array_delete(control->userTokenPolicies, control->userTokenPoliciesSize, &UA_TYPES[UA_TYPES_USERTOKENPOLICY]);
    tagward_ua_free_nodes(control->context);
    UA_free(control->context);
    *control = (UA_AccessControl){0};
}

UA_StatusCode tagward_ua_install(UA_Server *server, const tagward_mirror *mirror) {
    if (!server || !mirror) return UA_STATUSCODE_BADINVALIDARGUMENT;
    UA_ServerConfig *config = UA_Server_getConfig(server);
    if (config->accessControl.clear == clear) return UA_STATUSCODE_BADINVALIDSTATE;
    const UA_UserTokenPolicy tokens[] = {
        {.policyId = UA_STRING("anonymous"), .tokenType = UA_USERTOKENTYPE_ANONYMOUS},
        {.policyId = UA_STRING("username"), .tokenType = UA_USERTOKENTYPE_USERNAME},
    };
    void *policies;
    tagward_ua *plugin = UA_calloc(1, sizeof *plugin);
    if (!plugin || UA_Array_copy(tokens, 2, &policies, &UA_TYPES[UA_TYPES_USERTOKENPOLICY]) != UA_STATUSCODE_GOOD) {
        UA_free(plugin);
        return UA_STATUSCODE_BADOUTOFMEMORY;
    }
    plugin->mirror = mirror;
    plugin->notify = config->serviceNotificationCallback;
    config->serviceNotificationCallback = note_request;
    if (config->accessControl.clear) config->accessControl.clear(&config->accessControl);
    config->accessControl = (UA_AccessControl){
        .context = plugin,
        .clear = clear,
        .userTokenPoliciesSize = 2,
        .userTokenPolicies = policies,
        .activateSession = activate_session,
        .closeSession = close_session,
        .allowBrowseNode = allow_browse,
        .getUserAccessLevel = user_access_level,
        .getUserExecutable = user_executable,
        .getUserExecutableOnObject = allow_call,
#ifdef UA_ENABLE_SUBSCRIPTIONS
        .allowTransferSubscription = allow_transfer,
#endif
        .getUserRightsMask = no_attribute,
        .allowAddNode = no_new_node,
        .allowAddReference = no_new_reference,
        .allowDeleteNode = no_deleted_node,
        .allowDeleteReference = no_deleted_reference,
    };
    return UA_STATUSCODE_GOOD;
}
