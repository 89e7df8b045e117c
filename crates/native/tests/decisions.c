/* The main job: sign in, ask in each way, and follow a revocation. */

#include "support.h"

static tagward_mirror *mirror;

static void each_way_of_asking(const tagward_session *olga) {
    tagward_scope *setpoint = scope_at(SETPOINT), *gain = scope_at(GAIN), *by_id, *by_segments;
    tagward_text segments[] = {tagward_str("uns"), tagward_str("brewing"), tagward_str("line-1/kettle")};
    GOOD(tagward_scope_from_id(tagward_str("ns=2;i=7"), &by_id));
    GOOD(tagward_authorize(olga, TAGWARD_OP_WRITE, setpoint));
    GOOD(tagward_authorize(olga, TAGWARD_OP_WRITE, by_id));
    GOOD(tagward_authorize_path(olga, TAGWARD_OP_WRITE, tagward_str(SETPOINT)));
    GOOD(tagward_authorize_id(olga, TAGWARD_OP_WRITE, tagward_str("ns=2;i=7")));
    EXPECT(tagward_authorize(olga, TAGWARD_OP_WRITE, gain), TAGWARD_NO_GRANT, "no grant");
    EXPECT(tagward_authorize_with(olga, TAGWARD_OP_WRITE, setpoint, gain), TAGWARD_NO_GRANT, "no grant");
    CHECK(tagward_status_code(tagward_authorize(olga, TAGWARD_OP_WRITE, gain)) == BAD_USER_ACCESS_DENIED);
    CHECK(tagward_status_code(tagward_authorize_id(olga, TAGWARD_OP_READ, tagward_str("x"))) == BAD_NODE_ID_UNKNOWN);
    /* Text needs no terminator. */
    GOOD(tagward_authorize_path(olga, TAGWARD_OP_WRITE, (tagward_text){SETPOINT "//", sizeof SETPOINT - 1}));
    /* A slash in a segment does not make two, so this is not on olga's line. */
    GOOD(tagward_scope_from_segments(segments, 3, &by_segments));
    EXPECT(tagward_authorize(olga, TAGWARD_OP_READ, by_segments), TAGWARD_NO_GRANT, "");
    tagward_scope_free(by_segments);
    segments[2].length = strlen("line-1");
    GOOD(tagward_scope_from_segments(segments, 3, &by_segments));
    GOOD(tagward_authorize(olga, TAGWARD_OP_READ, by_segments));

    tagward_rights rights;
    GOOD(tagward_permissions(olga, setpoint, &rights));
    /* In the mask, 0x20 is Read and 0x40 is Write. */
    CHECK(rights.user_access_level == 7 && rights.user_executable && (rights.mask & 0x60) == 0x60);
    CHECK(rights.operations >> TAGWARD_OP_WRITE & 1 && !(rights.operations >> TAGWARD_OP_ADD_NODE & 1));
    GOOD(tagward_permissions(olga, gain, &rights));
    CHECK(rights.user_access_level == 5 && (rights.mask & 0x60) == 0x20);
    tagward_scope_free(setpoint);
    tagward_scope_free(gain);
    tagward_scope_free(by_id);
    tagward_scope_free(by_segments);
}

/* Opens a session, asks one question, and closes it. */
static tagward_result ask_once(tagward_session_options options, tagward_operation operation, const char *path) {
    tagward_session *session;
    GOOD(tagward_session_open(mirror, &options, &session));
    tagward_result result = tagward_authorize_path(session, operation, tagward_str(path));
    tagward_session_free(session);
    return result;
}

static void the_channel_counts(void) {
    const char *firing_rate = "galaxy/Utilities/Boilers/B1/FiringRate";
    tagward_text control_room = tagward_str("ControlRoom");
    tagward_session_options uma = password_of("uma");
    EXPECT(ask_once(uma, TAGWARD_OP_WRITE, firing_rate), TAGWARD_INSECURE_CHANNEL, "");
    uma.security_mode = TAGWARD_SECURITY_MODE_SIGN;
    EXPECT(ask_once(uma, TAGWARD_OP_WRITE, firing_rate), TAGWARD_NO_GRANT, "");
    uma.zones = &control_room;
    uma.zone_count = 1;
    GOOD(ask_once(uma, TAGWARD_OP_WRITE, firing_rate));

    tagward_session_options historian = {.size = sizeof historian, .sign_in = TAGWARD_SIGN_IN_ANONYMOUS};
    EXPECT(ask_once(historian, TAGWARD_OP_READ, SETPOINT), TAGWARD_NO_GRANT, "");
    historian.application = tagward_str("urn:brewery:historian");
    historian.security_mode = TAGWARD_SECURITY_MODE_SIGN_AND_ENCRYPT;
    historian.flags = TAGWARD_SESSION_TRUSTED_APPLICATION;
    GOOD(ask_once(historian, TAGWARD_OP_READ, SETPOINT));
}

static bool is_connected(void) {
    tagward_mirror_status status = {.size = sizeof status};
    GOOD(tagward_mirror_get_status(mirror, &status));
    return tagward_is_good(status.connection) && status.generation > 0 && status.valid_for_ms > 0;
}

static void a_revocation_arrives(const tagward_session *olga) {
    tagward_scope *setpoint = scope_at(SETPOINT);
    atomic_int of_session = 0, of_mirror = 0;
    tagward_watch *session_watch, *mirror_watch;
    GOOD(tagward_session_watch(olga, count_call, &of_session, &session_watch));
    GOOD(tagward_mirror_watch(mirror, count_call, &of_mirror, &mirror_watch));
    ADMIN("revoke");
    EVENTUALLY(of_session > 0 && of_mirror > 0);
    EXPECT(tagward_authorize(olga, TAGWARD_OP_READ, setpoint), TAGWARD_DENIED, "a deny");
    ADMIN("policy");
    EVENTUALLY(of_session > 1);
    GOOD(tagward_authorize(olga, TAGWARD_OP_READ, setpoint));

    ADMIN("sessions close --user olga >/dev/null");
    EVENTUALLY(of_session > 2);
    EXPECT(tagward_session_check(olga), TAGWARD_UNKNOWN_SESSION, "not open");
    tagward_watch_free(session_watch);
    tagward_watch_free(mirror_watch);
    tagward_scope_free(setpoint);
}

int main(void) {
    mirror = connect_mirror();
    EVENTUALLY(is_connected());
    tagward_session *olga = sign_in(mirror, "OLGA");
    CHECK(!strcmp(tagward_session_user(olga), "olga") && *tagward_session_id(olga));
    GOOD(tagward_session_check(olga));
    each_way_of_asking(olga);
    the_channel_counts();
    a_revocation_arrives(olga);

    GOOD(tagward_mirror_set_key(mirror, tagward_str("tw_wrong")));
    size_t count;
    EXPECT(tagward_mirror_close_strays(mirror, &count), TAGWARD_KEY_REJECTED, "invalid_key");
    GOOD(tagward_mirror_set_key(mirror, mirror_options().key));
    tagward_session_free(olga);
    GOOD(tagward_mirror_close(mirror));
    tagward_mirror_free(mirror);
}
