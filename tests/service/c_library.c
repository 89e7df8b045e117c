/* Answers questions through libtagward, a line at a time, for c_library.rs. Tabs separate the fields of a question. */

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tagward.h>

static tagward_mirror *mirror;
static tagward_session *session;

static char *field(void) { return strtok(NULL, "\t\n"); }

static void show(tagward_result result) { printf("%s: %s\n", tagward_result_name(result), tagward_message(result)); }

static void open_session(void) {
    const char *user = field(), *mode = field(), *trusted = field();
    tagward_text zone = tagward_str(field());
    bool anonymous = !strcmp(user, "-");
    tagward_session_options options = {
        .size = sizeof options,
        .sign_in = anonymous ? TAGWARD_SIGN_IN_ANONYMOUS : TAGWARD_SIGN_IN_ASSERTED,
        .user = tagward_str(anonymous ? NULL : user),
        .security_mode = !strcmp(mode, "None")   ? TAGWARD_SECURITY_MODE_NONE
                         : !strcmp(mode, "Sign") ? TAGWARD_SECURITY_MODE_SIGN
                                                 : TAGWARD_SECURITY_MODE_SIGN_AND_ENCRYPT,
        .flags = !strcmp(trusted, "true") ? TAGWARD_SESSION_TRUSTED_APPLICATION : 0,
        .zones = &zone,
        .zone_count = zone.data != NULL,
    };
    tagward_session_free(session);
    show(tagward_session_open(mirror, &options, &session));
}

/* A scope is a path, or "id " and an id. */
static const char *id_in(const char *scope) { return strncmp(scope, "id ", 3) ? NULL : scope + 3; }

static tagward_scope *prepare(const char *text) {
    tagward_scope *scope;
    if (id_in(text))
        tagward_scope_from_id(tagward_str(id_in(text)), &scope);
    else
        tagward_scope_from_path(tagward_str(text), &scope);
    return scope;
}

static void ask(void) {
    tagward_operation operation = tagward_operation_from_name(tagward_str(field()));
    const char *text = field();
    tagward_scope *scope = prepare(text), *with = prepare(field());
    tagward_write *write, *call;
    tagward_rights rights;
    tagward_result prepared = tagward_authorize(session, operation, scope);
    tagward_result direct = id_in(text) ? tagward_authorize_id(session, operation, tagward_str(id_in(text)))
                                        : tagward_authorize_path(session, operation, tagward_str(text));
    tagward_result written = tagward_authorize_write(session, operation, scope, tagward_str("1"), &write);
    tagward_result both = tagward_authorize_with(session, operation, scope, with);
    tagward_result called = tagward_authorize_write_with(session, operation, scope, with, tagward_str("1"), &call);
    tagward_permissions(session, scope, &rights);
    printf("%s %s %s %" PRIu32 " %s %s %d %" PRIu32 " %d %d\n", tagward_result_name(prepared),
           tagward_result_name(direct), tagward_result_name(written), tagward_status_code(prepared),
           tagward_result_name(both), tagward_result_name(called), (int)(rights.operations >> operation & 1),
           rights.mask, rights.user_access_level, rights.user_executable);
    tagward_write_free(write);
    tagward_write_free(call);
    tagward_scope_free(scope);
    tagward_scope_free(with);
}

int main(void) {
    tagward_mirror_options options = {
        .size = sizeof options,
        .urls = tagward_str(getenv("TAGWARD_URL")),
        .key = tagward_str(getenv("TAGWARD_KEY")),
        .cluster = tagward_str("plant"),
        .authorities = tagward_str(getenv("AUTHORITIES")),
        .identity = tagward_str(getenv("IDENTITY")),
        .timeout_ms = 60000,
    };
    setvbuf(stdout, NULL, _IOLBF, 0);
    show(tagward_mirror_connect(&options, &mirror));
    for (char line[1024]; fgets(line, sizeof line, stdin);) {
        const char *command = strtok(line, "\t\n");
        if (!strcmp(command, "open")) {
            open_session();
        } else if (!strcmp(command, "ask")) {
            ask();
        } else {
            tagward_mirror_status status = {.size = sizeof status};
            tagward_mirror_get_status(mirror, &status);
            printf("%" PRIu64 "\n", status.generation);
        }
    }
    tagward_session_free(session);
    tagward_mirror_free(mirror);
}
