/* What the plugin's files share: its state, and the nodes that it governs. */

#ifndef TAGWARD_UA_NODES_H
#define TAGWARD_UA_NODES_H

#include "tagward_ua.h"

typedef struct governed_node {
    struct governed_node *next;
    UA_NodeId id;
    tagward_scope *scope;
    /* A method's list of arguments has the method's scope, and whoever may browse that may read it. */
    bool describes_arguments;
    UA_CallbackValueSource source;
    UA_DataValue kept_value;
    UA_MethodCallback method;
} governed_node;

typedef struct {
    const tagward_mirror *mirror;
    /* A hash table. Hooks get a NodeId and never a path, and the node's context belongs to the server's author. */
    governed_node **buckets;
    size_t bucket_count, node_count;
    /* The type of the request that is being served, as in UA_NS0ID_WRITEREQUEST, or 0. */
    UA_UInt32 request;
    /* What the server had before the plugin took its place. */
    UA_ServerNotificationCallback notify;
#ifdef UA_ENABLE_HISTORIZING
    UA_HistoryDatabase history;
#endif
} tagward_ua;

/* A client's sessionContext. */
typedef struct {
    tagward_session *session;
    UA_MessageSecurityMode security_mode;
} tagward_ua_client;

static inline tagward_ua *tagward_ua_of(UA_Server *server) {
    return (tagward_ua *)UA_Server_getConfig(server)->accessControl.context;
}

static inline tagward_text tagward_ua_text(UA_String string) {
    return (tagward_text){string.length ? (const char *)string.data : "", string.length};
}

const governed_node *tagward_ua_find(UA_Server *server, const UA_NodeId *id);
/* It is NULL for a node without a path, and libtagward refuses NULL. */
const tagward_scope *tagward_ua_scope(UA_Server *server, const UA_NodeId *id);
/* Whether the node is a variable or a method that still has the plugin's callback. */
bool tagward_ua_is_wrapped(UA_Server *server, const UA_NodeId *id);
void tagward_ua_free_nodes(tagward_ua *plugin);

/* Decides a write, and records it with `count` values of one type. `object` is NULL unless it is a call. */
UA_StatusCode tagward_ua_begin_write(UA_Server *server, void *session_context, tagward_operation operation,
                                     const UA_NodeId *id, const UA_NodeId *object, const void *values, size_t count,
                                     const UA_DataType *type, tagward_write **write);
/* Records the outcome, and returns it. */
UA_StatusCode tagward_ua_end_write(tagward_write *write, UA_StatusCode status);

/* Puts the plugin in front of the history database's functions, where it is not there yet. */
void tagward_ua_wrap_history(UA_Server *server);

#endif
