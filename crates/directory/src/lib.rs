//! Who a user is: LDAP and the built-in directory of tagward.
