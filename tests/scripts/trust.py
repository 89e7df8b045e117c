"""Makes one running Samba forest trust another: trust.py TRUSTING_SMB_CONF TRUSTED_SMB_CONF

Each controller's Local Security Authority creates its side of the trust, as for `samba-tool domain trust create`. That
command reaches the other side over SMB and DNS, which need real root. This uses each controller's local socket.
"""

import secrets
import sys

import samba
from samba.dcerpc import drsblobs, lsa
from samba.param import LoadParm
from samba.trust_utils import CreateTrustedDomainRelax


def connect(conf: str) -> tuple[lsa.lsarpc, object]:
    settings = LoadParm()
    settings.load(conf)
    authority = lsa.lsarpc("ncalrpc:[DEFAULT,auth_type=ncalrpc_as_system]", settings)
    attributes = lsa.ObjectAttribute()
    attributes.sec_qos = lsa.QosInfo()
    access = lsa.LSA_POLICY_VIEW_LOCAL_INFORMATION | lsa.LSA_POLICY_TRUST_ADMIN
    policy = authority.OpenPolicy2("", attributes, access | lsa.LSA_POLICY_CREATE_SECRET)
    return authority, policy


def password_blob(password: str) -> drsblobs.trustAuthInOutBlob:
    clear = drsblobs.AuthInfoClear()
    encoded = list(password.encode("utf-16-le"))
    clear.size, clear.password = len(encoded), encoded
    entry = drsblobs.AuthenticationInformation()
    entry.LastUpdateTime = samba.unix2nttime(samba.current_unix_time())
    entry.AuthType = lsa.TRUST_AUTH_TYPE_CLEAR
    entry.AuthInfo = clear
    blob = drsblobs.trustAuthInOutBlob()
    blob.count = blob.current.count = 1
    blob.current.array = [entry]
    return blob


def create_side(conf: str, partner_conf: str, direction: int, password: str) -> None:
    authority, policy = connect(partner_conf)
    partner = authority.QueryInfoPolicy2(policy, lsa.LSA_POLICY_INFO_DNS)
    trust = lsa.TrustDomainInfoInfoEx()
    trust.domain_name.string = partner.dns_domain.string
    trust.netbios_name.string = partner.name.string
    trust.sid = partner.sid
    trust.trust_type = lsa.LSA_TRUST_TYPE_UPLEVEL
    trust.trust_direction = direction
    trust.trust_attributes = lsa.LSA_TRUST_ATTRIBUTE_FOREST_TRANSITIVE
    incoming, outgoing = drsblobs.trustAuthInOutBlob(), password_blob(password)
    if direction == lsa.LSA_TRUST_DIRECTION_INBOUND:
        incoming, outgoing = outgoing, incoming
    authority, policy = connect(conf)
    access = lsa.LSA_TRUSTED_DOMAIN_ALL_ACCESS
    CreateTrustedDomainRelax(authority, policy, trust, access, incoming, outgoing)


if __name__ == "__main__":
    trusting, trusted = sys.argv[1:]
    shared = secrets.token_hex(32)
    create_side(trusting, trusted, lsa.LSA_TRUST_DIRECTION_OUTBOUND, shared)
    create_side(trusted, trusting, lsa.LSA_TRUST_DIRECTION_INBOUND, shared)
