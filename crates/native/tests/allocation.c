/* A decision on a prepared scope allocates no memory, even if it is recorded. */

#include "support.h"

#include "counting_allocator.h"

int main(void) {
    tagward_mirror *mirror = connect_mirror();
    tagward_session *olga = sign_in(mirror, "olga");
    tagward_scope *setpoint = scope_at(SETPOINT), *boiler = scope_at("galaxy/Utilities/Chillers/C1");
    tagward_rights rights;
    /* A thread's first decision sets up its slot for reading without a lock. */
    GOOD(tagward_authorize(olga, TAGWARD_OP_READ, setpoint));

    allocations = 0;
    for (int i = 0; i < 1000; i++) {
        CHECK(tagward_is_good(tagward_authorize(olga, TAGWARD_OP_READ, setpoint)));
        CHECK(tagward_is_good(tagward_authorize(olga, TAGWARD_OP_WRITE, setpoint)));
        CHECK(tagward_status_code(tagward_authorize(olga, TAGWARD_OP_READ, boiler)) == BAD_USER_ACCESS_DENIED);
        CHECK(!tagward_is_good(tagward_authorize_with(olga, TAGWARD_OP_CALL, setpoint, boiler)));
        CHECK(tagward_is_good(tagward_permissions(olga, setpoint, &rights)));
    }
    CHECK(allocations == 0);
    /* The count does see the library's allocations. */
    GOOD(tagward_authorize_path(olga, TAGWARD_OP_READ, tagward_str(SETPOINT)));
    CHECK(allocations > 0);

    tagward_scope_free(setpoint);
    tagward_scope_free(boiler);
    tagward_session_free(olga);
    tagward_mirror_free(mirror);
}
