//! Puts a client in zones by its address.

use std::{net::IpAddr, str::FromStr};

use ipnet::IpNet;
use tagward_client::Name;

/// `NAME=CIDR` for the clients of one network, or `NAME` for every client.
#[derive(Debug, Clone, serde::Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Zone {
    name: Name,
    network: Option<IpNet>,
}

impl FromStr for Zone {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, network) = text.rsplit_once('=').map_or((text, None), |(name, it)| (name.trim(), Some(it.trim())));
        let parse = |network: &str| match network
            .parse::<IpNet>()
            .or_else(|_| network.parse::<IpAddr>().map(IpNet::from))
        {
            // 10.1.2.3/8 is more likely a slip than a wish to let all of 10.0.0.0/8 in.
            Ok(parsed) if parsed != parsed.trunc() => {
                Err(format!("{network} has host bits: write {} for the network, or {}", parsed.trunc(), parsed.addr()))
            }
            Ok(parsed) => Ok(parsed),
            Err(_) => Err(format!("{network:?} is not an address or a network such as 10.1.0.0/24")),
        };
        Ok(Self { name: name.parse().map_err(|error| format!("{error}"))?, network: network.map(parse).transpose()? })
    }
}

impl TryFrom<String> for Zone {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// The names of all the zones that hold this address.
pub(crate) fn of(zones: &[Zone], address: IpAddr) -> Vec<Name> {
    let mut names = Vec::new();
    for zone in zones.iter().filter(|zone| zone.network.is_none_or(|it| it.contains(&address.to_canonical()))) {
        if !names.contains(&zone.name) {
            names.push(zone.name.clone());
        }
    }
    names
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_is_in_every_zone_that_holds_its_address() {
        let zones = ["Site", "Room=10.1.0.0/24", "Room=10.1.0.7", "Office=fd00::/8"].map(|it| it.parse().unwrap());
        let of = |address: &str| of(&zones, address.parse().unwrap()).iter().map(Name::to_string).collect::<Vec<_>>();
        assert_eq!(of("10.1.0.7"), ["Site", "Room"]);
        assert_eq!(of("::ffff:10.1.0.8"), ["Site", "Room"]);
        assert_eq!(of("10.1.1.7"), ["Site"]);
        assert_eq!(of("fd00::1"), ["Site", "Office"]);
    }

    #[test]
    fn a_slip_in_a_network_is_an_error() {
        for text in ["Room=", "Room=10.1.0/24", "Room=10.1.0.0/33", "Room=10.1.2.3/8", "=10.0.0.0/8"] {
            assert!(text.parse::<Zone>().is_err(), "{text}");
        }
    }
}
