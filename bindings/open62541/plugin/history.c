/* Stands in front of the history database, because open62541 itself asks no hook before it reads or changes history. */

#include "nodes.h"

#ifdef UA_ENABLE_HISTORIZING

/* Defines one of the functions that read. It passes on each allowed node by itself, and no refused one. */
#define GUARDED_READ(function, Details, Data)                                                                         \
    static void function(UA_Server *server, void *database, const UA_NodeId *session_id, void *session_context,       \
                         const UA_RequestHeader *header, const Details *details, UA_TimestampsToReturn timestamps,    \
                         UA_Boolean release, size_t count, const UA_HistoryReadValueId *nodes,                        \
                         UA_HistoryReadResponse *response, Data *const *const data) {                                 \
        const tagward_session *session = tagward_ua_session(session_context);                                         \
        for (size_t i = 0; i < count; i++) {                                                                          \
            const tagward_scope *scope = tagward_ua_scope(server, &nodes[i].nodeId);                                  \
            tagward_result result = tagward_authorize(session, TAGWARD_OP_HISTORY_READ, scope);                       \
            response->results[i].statusCode = tagward_status_code(result);                                            \
            if (response->results[i].statusCode != UA_STATUSCODE_GOOD) continue;                                      \
            UA_HistoryReadResponse one = {.resultsSize = 1, .results = &response->results[i]};                        \
            tagward_ua_of(server)->history.function(server, database, session_id, session_context, header, details,   \
                                                    timestamps, release, 1, &nodes[i], &one, &data[i]);               \
            keep_failure(&one);                                                                                       \
        }                                                                                                             \
    }

/* Makes a failure of the whole request for one node that node's result. */
static void keep_failure(UA_HistoryReadResponse *one) {
    if (one->responseHeader.serviceResult != UA_STATUSCODE_GOOD)
        one->results->statusCode = one->responseHeader.serviceResult;
    one->results = NULL;
    one->resultsSize = 0;
    UA_HistoryReadResponse_clear(one);
}

GUARDED_READ(readRaw, UA_ReadRawModifiedDetails, UA_HistoryData)
GUARDED_READ(readModified, UA_ReadRawModifiedDetails, UA_HistoryModifiedData)
GUARDED_READ(readEvent, UA_ReadEventDetails, UA_HistoryEvent)
GUARDED_READ(readProcessed, UA_ReadProcessedDetails, UA_HistoryData)
GUARDED_READ(readAtTime, UA_ReadAtTimeDetails, UA_HistoryData)

/* Defines one of the functions that change history. The request's details are the recorded value. */
#define GUARDED_UPDATE(function, Details, type, operation)                                                            \
    static void function(UA_Server *server, void *database, const UA_NodeId *session_id, void *session_context,       \
                         const UA_RequestHeader *header, const Details *details, UA_HistoryUpdateResult *result) {    \
        tagward_write *write;                                                                                         \
        result->statusCode = tagward_ua_begin_write(server, session_context, operation, &details->nodeId, NULL,       \
                                                    details, 1, &UA_TYPES[type], &write);                             \
        if (result->statusCode != UA_STATUSCODE_GOOD) return;                                                         \
        tagward_ua_of(server)->history.function(server, database, session_id, session_context, header, details,       \
                                                result);                                                              \
        tagward_ua_end_write(write, outcome_of(result));                                                              \
    }

/* The first status that is bad, if any is. */
static UA_StatusCode outcome_of(const UA_HistoryUpdateResult *result) {
    UA_StatusCode status = result->statusCode;
    for (size_t i = 0; i < result->operationResultsSize && !UA_StatusCode_isBad(status); i++)
        if (UA_StatusCode_isBad(result->operationResults[i])) status = result->operationResults[i];
    return status;
}

static tagward_operation operation_of(UA_PerformUpdateType update) {
    if (update == UA_PERFORMUPDATETYPE_INSERT) return TAGWARD_OP_HISTORY_INSERT;
    return update == UA_PERFORMUPDATETYPE_REPLACE ? TAGWARD_OP_HISTORY_MODIFY : TAGWARD_OP_HISTORY_UPDATE;
}

GUARDED_UPDATE(updateData, UA_UpdateDataDetails, UA_TYPES_UPDATEDATADETAILS,
               operation_of(details->performInsertReplace))
GUARDED_UPDATE(deleteRawModified, UA_DeleteRawModifiedDetails, UA_TYPES_DELETERAWMODIFIEDDETAILS,
               TAGWARD_OP_HISTORY_DELETE)
GUARDED_UPDATE(deleteEvent, UA_DeleteEventDetails, UA_TYPES_DELETEEVENTDETAILS, TAGWARD_OP_HISTORY_DELETE)

#define WRAP(function)                                          \
    if (database->function && database->function != function) { \
        original->function = database->function;                \
        database->function = function;                          \
    }

void tagward_ua_wrap_history(UA_Server *server) {
    UA_HistoryDatabase *database = &UA_Server_getConfig(server)->historyDatabase;
    UA_HistoryDatabase *original = &tagward_ua_of(server)->history;
    WRAP(readRaw)
    WRAP(readModified)
    WRAP(readEvent)
    WRAP(readProcessed)
    WRAP(readAtTime)
    WRAP(updateData)
    WRAP(deleteRawModified)
    WRAP(deleteEvent)
}

#else

void tagward_ua_wrap_history(UA_Server *server) { (void)server; }

#endif
