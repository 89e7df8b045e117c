/* The governed nodes. Their values and calls pass through here, because no hook sees a value or an outcome.
 *
 * That also closes a leak. A monitored item with a sampling interval of 0 is sent a stored value with the rights of
 * whoever wrote it, but a value that comes from a callback is always sampled with the subscriber's. */

#include "nodes.h"

#include <open62541/plugin/nodestore.h>

static governed_node **bucket_of(const tagward_ua *plugin, const UA_NodeId *id) {
    return &plugin->buckets[UA_NodeId_hash(id) % plugin->bucket_count];
}

static governed_node *find(UA_Server *server, const UA_NodeId *id) {
    const tagward_ua *plugin = tagward_ua_of(server);
    governed_node *node = plugin->bucket_count ? *bucket_of(plugin, id) : NULL;
    while (node && !UA_NodeId_equal(&node->id, id)) node = node->next;
    return node;
}

const governed_node *tagward_ua_find(UA_Server *server, const UA_NodeId *id) { return find(server, id); }

const tagward_scope *tagward_ua_scope(UA_Server *server, const UA_NodeId *id) {
    const governed_node *node = find(server, id);
    return node ? node->scope : NULL;
}

static void link_node(tagward_ua *plugin, governed_node *node) {
    governed_node **bucket = bucket_of(plugin, &node->id);
    node->next = *bucket;
    *bucket = node;
}

static bool make_room(tagward_ua *plugin) {
    governed_node **old = plugin->buckets;
    size_t old_count = plugin->bucket_count;
    if (plugin->node_count < old_count) return true;
    governed_node **grown = UA_calloc(2 * old_count + 1, sizeof *grown);
    if (!grown) return false;
    plugin->buckets = grown;
    plugin->bucket_count = 2 * old_count + 1;
    for (size_t i = 0; i < old_count; i++) {
        for (governed_node *node = old[i], *next; node; node = next) {
            next = node->next;
            link_node(plugin, node);
        }
    }
    UA_free(old);
    return true;
}

static void free_node(governed_node *node) {
    UA_NodeId_clear(&node->id);
    UA_DataValue_clear(&node->kept_value);
    tagward_scope_free(node->scope);
    UA_free(node);
}

void tagward_ua_free_nodes(tagward_ua *plugin) {
    for (size_t i = 0; i < plugin->bucket_count; i++) {
        for (governed_node *node = plugin->buckets[i], *next; node; node = next) {
            next = node->next;
            free_node(node);
        }
    }
    UA_free(plugin->buckets);
}

const tagward_session *tagward_ua_session(void *session_context) {
    return session_context ? ((const tagward_ua_client *)session_context)->session : NULL;
}

/* The values in JSON, with commas between them, as far as the audit trail keeps them. */
static UA_String print_values(const void *values, size_t count, const UA_DataType *type) {
    UA_String text = UA_STRING_NULL;
    for (size_t i = 0; i < count && text.length <= 4096; i++) {
        const void *value = (const char *)values + i * type->memSize;
        const UA_Variant *variant = type == &UA_TYPES[UA_TYPES_VARIANT] ? value : NULL;
        UA_String printed = UA_STRING_NULL;
        bool scalar = variant && UA_Variant_isScalar(variant);
        UA_StatusCode status = UA_print(scalar ? variant->data : value, scalar ? variant->type : type, &printed);
        if (i) UA_String_append(&text, UA_STRING(", "));
        UA_String_append(&text, status == UA_STATUSCODE_GOOD ? printed : UA_STRING("(cannot be shown)"));
        UA_String_clear(&printed);
    }
    return text;
}

UA_StatusCode tagward_ua_begin_write(UA_Server *server, void *session_context, tagward_operation operation,
                                     const UA_NodeId *id, const UA_NodeId *object, const void *values, size_t count,
                                     const UA_DataType *type, tagward_write **write) {
    const tagward_session *session = tagward_ua_session(session_context);
    const tagward_scope *scope = tagward_ua_scope(server, id), *with = object ? tagward_ua_scope(server, object) : NULL;
    UA_String printed = print_values(values, count, type);
    /* A client can send a string that is not UTF-8. Its write must be decided and recorded all the same. */
    const tagward_text texts[] = {tagward_ua_text(printed), tagward_str("(not UTF-8)")};
    tagward_result result = {.code = TAGWARD_INVALID_ARGUMENT};
    for (size_t i = 0; i < 2 && result.code == TAGWARD_INVALID_ARGUMENT; i++) {
        result = object ? tagward_authorize_write_with(session, operation, scope, with, texts[i], write)
                        : tagward_authorize_write(session, operation, scope, texts[i], write);
    }
    UA_String_clear(&printed);
    return tagward_status_code(result);
}

UA_StatusCode tagward_ua_end_write(tagward_write *write, UA_StatusCode status) {
    if (write && status != UA_STATUSCODE_GOODCOMPLETESASYNCHRONOUSLY) tagward_write_finish(write, status);
    tagward_write_free(write);
    return status;
}

/* Whether this is the server's own session, which UA_Server_write() and UA_Server_call() use. */
static bool is_the_server(const UA_NodeId *session_id) {
    const UA_NodeId admin = UA_NODEID_GUID(0, (UA_Guid){.data1 = 1});
    return session_id && UA_NodeId_equal(session_id, &admin);
}

/* open62541 has checked UserAccessLevel before it reads. */
static UA_StatusCode read_value(UA_Server *server, const UA_NodeId *session_id, void *session_context,
                                const UA_NodeId *id, void *node_context, UA_Boolean with_timestamp,
                                const UA_NumericRange *range, UA_DataValue *value) {
    const governed_node *node = find(server, id);
    if (!node) return UA_STATUSCODE_BADUSERACCESSDENIED;
    if (node->source.read)
        return node->source.read(server, session_id, session_context, id, node_context, with_timestamp, range, value);
    const UA_DataValue *kept = &node->kept_value;
    return range ? UA_DataValue_copyRange(kept, value, *range) : UA_DataValue_copy(kept, value);
}

static UA_StatusCode keep_value(UA_DataValue *kept, const UA_NumericRange *range, const UA_DataValue *value) {
    const UA_Variant *given = &value->value;
    if (range) {
        if (!given->type || given->type != kept->value.type) return UA_STATUSCODE_BADTYPEMISMATCH;
        size_t count = UA_Variant_isScalar(given) ? 1 : given->arrayLength;
        return UA_Variant_setRangeCopy(&kept->value, given->data, count, *range);
    }
    UA_DataValue copy;
    UA_StatusCode status = UA_DataValue_copy(value, &copy);
    if (status != UA_STATUSCODE_GOOD) return status;
    UA_DataValue_clear(kept);
    *kept = copy;
    return status;
}

static UA_StatusCode write_value(UA_Server *server, const UA_NodeId *session_id, void *session_context,
                                 const UA_NodeId *id, void *node_context, const UA_NumericRange *range,
                                 const UA_DataValue *value) {
    governed_node *node = find(server, id);
    if (!node) return UA_STATUSCODE_BADUSERACCESSDENIED;
    tagward_write *write = NULL;
    UA_StatusCode status = UA_STATUSCODE_GOOD;
    if (!is_the_server(session_id))
        status = tagward_ua_begin_write(server, session_context, TAGWARD_OP_WRITE, id, NULL, &value->value, 1,
                                        &UA_TYPES[UA_TYPES_VARIANT], &write);
    if (status != UA_STATUSCODE_GOOD) return status;
    if (node->source.write)
        status = node->source.write(server, session_id, session_context, id, node_context, range, value);
    else
        status = node->source.read ? UA_STATUSCODE_BADNOTWRITABLE : keep_value(&node->kept_value, range, value);
    return tagward_ua_end_write(write, status);
}

static UA_StatusCode call_method(UA_Server *server, const UA_NodeId *session_id, void *session_context,
                                 const UA_NodeId *id, void *method_context, const UA_NodeId *object,
                                 void *object_context, size_t input_count, const UA_Variant *input, size_t output_count,
                                 UA_Variant *output) {
    const governed_node *node = find(server, id);
    if (!node || !node->method) return UA_STATUSCODE_BADUSERACCESSDENIED;
    tagward_write *write = NULL;
    UA_StatusCode status = UA_STATUSCODE_GOOD;
    if (!is_the_server(session_id))
        status = tagward_ua_begin_write(server, session_context, TAGWARD_OP_CALL, id, object, input, input_count,
                                        &UA_TYPES[UA_TYPES_VARIANT], &write);
    if (status != UA_STATUSCODE_GOOD) return status;
    status = node->method(server, session_id, session_context, id, method_context, object, object_context, input_count,
                          input, output_count, output);
    return tagward_ua_end_write(write, status);
}

bool tagward_ua_is_wrapped(UA_Server *server, const UA_NodeId *id) {
    UA_Nodestore *store = UA_Server_getConfig(server)->nodestore;
    const UA_Node *node = store->getNode(store, id, ~0u, UA_REFERENCETYPESET_NONE, UA_BROWSEDIRECTION_INVALID);
    if (!node) return false;
    bool wrapped = node->head.nodeClass == UA_NODECLASS_METHOD
                       ? node->methodNode.method == call_method
                       : node->head.nodeClass == UA_NODECLASS_VARIABLE &&
                             node->variableNode.valueSourceType == UA_VALUESOURCETYPE_CALLBACK &&
                             node->variableNode.valueSource.callback.write == write_value;
    store->releaseNode(store, node);
    return wrapped;
}

static UA_StatusCode wrap_variable(UA_Server *server, governed_node *node, const UA_CallbackValueSource *source) {
    if (source && !source->read) return UA_STATUSCODE_BADINVALIDARGUMENT;
    if (source) {
        node->source = *source;
    } else {
        UA_ReadValueId value = {.nodeId = node->id, .attributeId = UA_ATTRIBUTEID_VALUE};
        node->kept_value = UA_Server_read(server, &value, UA_TIMESTAMPSTORETURN_NEITHER);
    }
    const UA_CallbackValueSource wrapper = {read_value, write_value};
    return UA_Server_setVariableNode_callbackValueSource(server, node->id, wrapper);
}

static UA_StatusCode add(UA_Server *server, UA_NodeId id, const char *path, const UA_CallbackValueSource *source,
                         bool describes_arguments) {
    tagward_ua *plugin = tagward_ua_of(server);
    UA_NodeClass node_class;
    UA_StatusCode status = UA_Server_readNodeClass(server, id, &node_class);
    if (status != UA_STATUSCODE_GOOD) return status;
    if (find(server, &id)) return UA_STATUSCODE_BADNODEIDEXISTS;
    governed_node *node = make_room(plugin) ? UA_calloc(1, sizeof *node) : NULL;
    if (!node) return UA_STATUSCODE_BADOUTOFMEMORY;
    node->describes_arguments = describes_arguments;
    tagward_result prepared = tagward_scope_from_path(tagward_str(path), &node->scope);
    if (!tagward_is_good(prepared))
        UA_LOG_ERROR(UA_Server_getConfig(server)->logging, UA_LOGCATEGORY_SERVER, "%s", tagward_message(prepared));
    status = tagward_is_good(prepared) ? UA_NodeId_copy(&id, &node->id) : UA_STATUSCODE_BADINVALIDARGUMENT;
    if (status == UA_STATUSCODE_GOOD && node_class == UA_NODECLASS_VARIABLE && !describes_arguments)
        status = wrap_variable(server, node, source);
    if (status == UA_STATUSCODE_GOOD && node_class == UA_NODECLASS_METHOD) {
        status = UA_Server_getMethodNodeCallback(server, id, &node->method);
        if (status == UA_STATUSCODE_GOOD) status = UA_Server_setMethodNodeCallback(server, id, call_method);
    }
    if (status != UA_STATUSCODE_GOOD) {
        free_node(node);
        return status;
    }
    link_node(plugin, node);
    plugin->node_count++;
    return status;
}

UA_StatusCode tagward_ua_govern(UA_Server *server, UA_NodeId id, const char *path,
                                const UA_CallbackValueSource *source) {
    UA_StatusCode status = add(server, id, path, source, false);
    if (status != UA_STATUSCODE_GOOD || !find(server, &id)->method) return status;
    const UA_QualifiedName lists[] = {UA_QUALIFIEDNAME(0, "InputArguments"), UA_QUALIFIEDNAME(0, "OutputArguments")};
    for (size_t i = 0; i < 2 && status == UA_STATUSCODE_GOOD; i++) {
        UA_RelativePathElement property = {.referenceTypeId = UA_NS0ID(HASPROPERTY), .targetName = lists[i]};
        UA_BrowsePath to_list = {.startingNode = id, .relativePath = {1, &property}};
        UA_BrowsePathResult found = UA_Server_translateBrowsePathToNodeIds(server, &to_list);
        if (found.targetsSize == 1) status = add(server, found.targets[0].targetId.nodeId, path, NULL, true);
        UA_BrowsePathResult_clear(&found);
    }
    return status;
}
