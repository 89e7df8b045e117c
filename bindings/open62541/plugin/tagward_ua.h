/* An access-control plugin for open62541 1.5, which asks libtagward. Copy this folder into your server.
 * SPDX-License-Identifier: MIT OR Apache-2.0
 *
 * docs/c-and-dotnet.md says what open62541 lets it enforce. Call these functions before the server runs, or on its
 * thread. */

#ifndef TAGWARD_UA_H
#define TAGWARD_UA_H

#include <open62541/server.h>
#include <tagward.h>

_UA_BEGIN_DECLS

/* Replaces the server's access control. Clients then sign in with a user name and password, or anonymously.
 * The mirror must outlive the server. */
UA_StatusCode tagward_ua_install(UA_Server *server, const tagward_mirror *mirror);

/* Gives a node that you have added its path in the policy. A node without a path is refused, except that every session
 * may browse and read the standard nodes other than the diagnostics.
 *
 * A variable's value then passes through the plugin. `source` reads and writes it; with NULL the plugin keeps the
 * value that the variable has, and UA_Server_writeValue() changes it. A method must have its callback already. Do not
 * set either again afterwards: the node would be refused. For other nodes `source` is ignored. */
UA_StatusCode tagward_ua_govern(UA_Server *server, UA_NodeId node, const char *path,
                                const UA_CallbackValueSource *source);

/* The session behind a callback's sessionContext, for questions of your own. It is NULL for the server itself, and is
 * valid until the callback returns. */
const tagward_session *tagward_ua_session(void *session_context);

_UA_END_DECLS

#endif
