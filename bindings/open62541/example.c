/* An open62541 server with a part of the sample brewery, governed by tagward. It listens on loopback, without security.
 *
 *     TAGWARD_URL=... TAGWARD_KEY=... open62541-example CLUSTER PORT
 *
 * Each node's id is its path in the policy, in namespace 1. */

#include <arpa/inet.h>
#include <errno.h>
#include <open62541/plugin/historydata/history_data_backend_memory.h>
#include <open62541/plugin/historydata/history_data_gathering_default.h>
#include <open62541/plugin/historydata/history_database_default.h>
#include <open62541/server_config_default.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "plugin/tagward_ua.h"

/* The callbacks' signatures are open62541's. */
#pragma GCC diagnostic ignored "-Wunused-parameter"

#define KETTLE "uns/brewing/line-1/kettle"

static volatile UA_Boolean running = true;

static void stop(int signal_number) { running = false; }

static void require(UA_StatusCode status, const char *what) {
    if (status == UA_STATUSCODE_GOOD) return;
    fprintf(stderr, "open62541-example: %s: %s\n", what, UA_StatusCode_name(status));
    exit(1);
}

static UA_NodeId id_of(char *path) { return UA_NODEID_STRING(1, path); }

static UA_NodeId parent_of(char *path) {
    const char *slash = strrchr(path, '/');
    if (!slash) return UA_NS0ID(OBJECTSFOLDER);
    UA_NodeId parent = id_of(path);
    parent.identifier.string.length = (size_t)(slash - path);
    return parent;
}

static UA_QualifiedName name_of(char *path) {
    char *slash = strrchr(path, '/');
    return UA_QUALIFIEDNAME(1, slash ? slash + 1 : path);
}

static void add_folder(UA_Server *server, char *path) {
    require(UA_Server_addObjectNode(server, id_of(path), parent_of(path), UA_NS0ID(ORGANIZES), name_of(path),
                                    UA_NS0ID(FOLDERTYPE), UA_ObjectAttributes_default, NULL, NULL), path);
    require(tagward_ua_govern(server, id_of(path), path, NULL), path);
}

/* Every tag is writable as far as the server goes. The policy says who may write which. */
static void add_tag(UA_Server *server, char *path, UA_Double value, const UA_CallbackValueSource *source) {
    UA_VariableAttributes attributes = UA_VariableAttributes_default;
    UA_Variant_setScalar(&attributes.value, &value, &UA_TYPES[UA_TYPES_DOUBLE]);
    attributes.dataType = UA_TYPES[UA_TYPES_DOUBLE].typeId;
    attributes.valueRank = UA_VALUERANK_SCALAR;
    attributes.accessLevel = UA_ACCESSLEVELMASK_READ | UA_ACCESSLEVELMASK_WRITE | UA_ACCESSLEVELMASK_TIMESTAMPWRITE |
                             UA_ACCESSLEVELMASK_HISTORYREAD | UA_ACCESSLEVELMASK_HISTORYWRITE;
    require(UA_Server_addVariableNode(server, id_of(path), parent_of(path), UA_NS0ID(HASCOMPONENT), name_of(path),
                                      UA_NS0ID(BASEDATAVARIABLETYPE), attributes, NULL, NULL), path);
    require(tagward_ua_govern(server, id_of(path), path, source), path);
}

/* A tag whose value is in a device, which has limits of its own. */
static UA_Double filler_speed = 400;

static UA_StatusCode read_speed(UA_Server *server, const UA_NodeId *session_id, void *session_context,
                                const UA_NodeId *id, void *node_context, UA_Boolean with_timestamp,
                                const UA_NumericRange *range, UA_DataValue *value) {
    value->hasValue = true;
    return UA_Variant_setScalarCopy(&value->value, &filler_speed, &UA_TYPES[UA_TYPES_DOUBLE]);
}

static UA_StatusCode write_speed(UA_Server *server, const UA_NodeId *session_id, void *session_context,
                                 const UA_NodeId *id, void *node_context, const UA_NumericRange *range,
                                 const UA_DataValue *value) {
    if (!UA_Variant_hasScalarType(&value->value, &UA_TYPES[UA_TYPES_DOUBLE])) return UA_STATUSCODE_BADTYPEMISMATCH;
    UA_Double speed = *(const UA_Double *)value->value.data;
    if (!(speed >= 0 && speed <= 1000)) return UA_STATUSCODE_BADOUTOFRANGE;
    filler_speed = speed;
    return UA_STATUSCODE_GOOD;
}

/* What the server writes itself is not subject to the policy, so a call can set a tag that is ViewOnly. */
static UA_StatusCode start_boil(UA_Server *server, const UA_NodeId *session_id, void *session_context,
                                const UA_NodeId *method, void *method_context, const UA_NodeId *object,
                                void *object_context, size_t input_count, const UA_Variant *input, size_t output_count,
                                UA_Variant *output) {
    return UA_Server_writeValue(server, id_of(KETTLE "/temperature"), input[0]);
}

static void add_method(UA_Server *server, char *path) {
    UA_Argument temperature = {
        .name = UA_STRING("temperature"), .dataType = UA_TYPES[UA_TYPES_DOUBLE].typeId, .valueRank = UA_VALUERANK_SCALAR};
    require(UA_Server_addMethodNode(server, id_of(path), parent_of(path), UA_NS0ID(HASCOMPONENT), name_of(path),
                                    UA_MethodAttributes_default, start_boil, 1, &temperature, 0, NULL, NULL, NULL), path);
    require(tagward_ua_govern(server, id_of(path), path, NULL), path);
}

/* Keeps what is written to the tag. */
static void add_history(UA_Server *server, char *path, UA_HistoryDataBackend backend) {
    UA_HistoryDataGathering gathering = UA_HistoryDataGathering_Default(1);
    UA_Server_getConfig(server)->historyDatabase = UA_HistoryDatabase_default(gathering);
    UA_HistorizingNodeIdSettings settings = {.historizingBackend = backend,
                                             .maxHistoryDataResponseSize = 1000,
                                             .historizingUpdateStrategy = UA_HISTORIZINGUPDATESTRATEGY_VALUESET};
    UA_NodeId id = id_of(path);
    require(UA_Server_writeHistorizing(server, id, true), path);
    require(gathering.registerNodeId(server, gathering.context, &id, settings), path);
}

static void add_plant(UA_Server *server) {
    char *folders[] = {"uns", "uns/brewing", "uns/brewing/line-1", KETTLE, "uns/brewing/line-1/fermenter",
                       "uns/packaging", "uns/packaging/bottling", "uns/packaging/bottling/filler"};
    for (size_t i = 0; i < sizeof folders / sizeof *folders; i++) add_folder(server, folders[i]);
    add_tag(server, KETTLE "/setpoint", 65, NULL);
    add_tag(server, KETTLE "/temperature", 20, NULL);
    add_tag(server, KETTLE "/level", 80, NULL);
    add_tag(server, KETTLE "/gain", 1.5, NULL);
    add_tag(server, KETTLE "/recipe", 7, NULL);
    add_tag(server, "uns/brewing/line-1/fermenter/drain-valve", 0, NULL);
    add_tag(server, "uns/packaging/bottling/filler/speed", 0, &(UA_CallbackValueSource){read_speed, write_speed});
    add_method(server, KETTLE "/start-boil");
}

/* The option with which open62541 can restart at once would also let it share the port with a second server. */
static void require_free(UA_UInt16 port) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int probe = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    if (probe < 0 || setsockopt(probe, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) ||
        bind(probe, (struct sockaddr *)&address, sizeof address)) {
        fprintf(stderr, "open62541-example: port %u: %s\n", port, strerror(errno));
        exit(1);
    }
    close(probe);
}

static UA_Server *new_server(UA_UInt16 port) {
    require_free(port);
    UA_ServerConfig config = {0};
    require(UA_ServerConfig_setMinimal(&config, port, NULL), "the server's configuration");
    char url[32];
    snprintf(url, sizeof url, "opc.tcp://127.0.0.1:%u", port);
    UA_String_clear(&config.serverUrls[0]);
    config.serverUrls[0] = UA_STRING_ALLOC(url);
    config.tcpReuseAddr = true;
    /* Passwords are sent in the clear, which is fit for loopback alone. */
    config.allowNonePolicyPassword = true;
    UA_Server *server = UA_Server_newWithConfig(&config);
    require(server ? UA_STATUSCODE_GOOD : UA_STATUSCODE_BADINTERNALERROR, "the server");
    return server;
}

int main(int argc, char **argv) {
    char *end = NULL;
    long port = argc == 3 ? strtol(argv[2], &end, 10) : 0;
    if (port < 1 || port > 65535 || *end || !getenv("TAGWARD_URL") || !getenv("TAGWARD_KEY")) {
        fputs("usage: open62541-example CLUSTER PORT\n"
              "TAGWARD_URL must name the service, and TAGWARD_KEY a gateway key that was created with --mirror.\n", stderr);
        return 2;
    }
    tagward_mirror_options options = {.size = sizeof options,
                                      .urls = tagward_str(getenv("TAGWARD_URL")),
                                      .key = tagward_str(getenv("TAGWARD_KEY")),
                                      .cluster = tagward_str(argv[1])};
    tagward_mirror *mirror;
    tagward_result connected = tagward_mirror_connect(&options, &mirror);
    if (!tagward_is_good(connected)) {
        fprintf(stderr, "open62541-example: %s\n", tagward_message(connected));
        return 1;
    }

    setvbuf(stdout, NULL, _IOLBF, 0);
    UA_Server *server = new_server((UA_UInt16)port);
    UA_HistoryDataBackend history = UA_HistoryDataBackend_Memory(1, 100);
    require(tagward_ua_install(server, mirror), "the plugin");
    add_plant(server);
    add_history(server, KETTLE "/setpoint", history);

    signal(SIGINT, stop);
    signal(SIGTERM, stop);
    UA_StatusCode status = UA_Server_run(server, &running);
    UA_Server_delete(server);
    UA_HistoryDataBackend_Memory_clear(&history);
    tagward_mirror_free(mirror);
    require(status, "serving");
}
