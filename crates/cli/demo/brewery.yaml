# A brewery: a unified namespace for production, and a Galaxy for the utilities.
cluster: brewery

namespaces:
  - {name: uns, kind: equipment}
  - {name: galaxy, kind: folders}
  # An event is checked on its type as well as on its source.
  - {name: event-types, kind: folders}

roles:
  - {name: Engineer, members: ["group:engineers"]}
  - {name: Supervisor, members: ["group:supervisors"]}
  # The boilers are run from the control room only.
  - {name: BoilerOperator, members: ["group:utilities"], zones: [ControlRoom]}
  - {name: Historian, members: ["application:urn:brewery:historian"]}

grants:
  - {to: "group:line-1-operators", at: uns/brewing/line-1, allow: [Operator, Call]}
  - {to: "group:line-2-operators", at: uns/brewing/line-2, allow: [Operator, Call]}
  - {to: "group:packaging", at: uns/packaging, allow: [Operator, Call]}
  - {to: "group:contractors", at: uns, allow: [ReadOnly, Write]}
  - {to: "group:contractors", at: uns/brewing/line-1/kettle, deny: [Write]}
  - {to: "role:Engineer", at: /, allow: [Admin, EditHistory]}
  - {to: "role:Supervisor", at: /, allow: [ReadOnly, VerifyWrite, AlarmShelve]}
  - {to: "role:Historian", at: /, allow: [ReadOnly]}
  - {to: "group:utilities", at: galaxy/Utilities, allow: [ReadOnly]}
  - {to: "role:BoilerOperator", security_group: Boilers, allow: [Write, AlarmAcknowledge]}
  - {to: "role:AuthenticatedUser", at: event-types, allow: [ReceiveEvents]}

nodes:
  - {at: uns/brewing/line-1/mash-tun/temperature, classification: ViewOnly}
  - {at: uns/brewing/line-1/mash-tun/setpoint}
  - {at: uns/brewing/line-1/kettle/level, classification: ViewOnly}
  - {at: uns/brewing/line-1/kettle/temperature, classification: ViewOnly}
  - {at: uns/brewing/line-1/kettle/setpoint}
  - {at: uns/brewing/line-1/kettle/gain, classification: Tune}
  - {at: uns/brewing/line-1/kettle/range, classification: Configure}
  - {at: uns/brewing/line-1/kettle/recipe, restrictions: [encryption]}
  - {at: uns/brewing/line-1/kettle/start-boil}
  - {at: uns/brewing/line-1/kettle/overheat}
  - {at: uns/brewing/line-1/fermenter/pressure, classification: ViewOnly}
  - {at: uns/brewing/line-1/fermenter/drain-valve, classification: SecuredWrite}
  - {at: uns/brewing/line-1/fermenter/release-batch, classification: VerifiedWrite}
  - {at: uns/brewing/line-1/fermenter/signed-write, restrictions: [encryption]}
  - {at: uns/brewing/line-2/kettle/level, classification: ViewOnly}
  - {at: uns/brewing/line-2/kettle/setpoint}
  - {at: uns/packaging/bottling/filler/speed}
  - {at: uns/packaging/bottling/filler/count, classification: ViewOnly}
  - {at: galaxy/Utilities/Boilers, security_group: Boilers, restrictions: [signing]}
  - {at: galaxy/Utilities/Boilers/B1/Pressure, classification: ViewOnly}
  - {at: galaxy/Utilities/Boilers/B1/FiringRate, classification: Operate}
  - {at: galaxy/Utilities/Boilers/B1/TripLimit, classification: Configure, require: {write: {all_of: [SecurityZones/ControlRoom]}}}
  - {at: galaxy/Utilities/Chillers/C1/GlycolTemperature, classification: ViewOnly}

tests:
  - name: an operator runs their own line
    user: olga
    groups: [line-1-operators]
    operation: Write
    scope: uns/brewing/line-1/kettle/setpoint
    expect: Allow
  - name: but does not tune it
    user: olga
    groups: [line-1-operators]
    operation: Write
    scope: uns/brewing/line-1/kettle/gain
    expect: NotGranted
    reason: no_grant
  - name: contractors keep off the kettle
    user: carl
    groups: [contractors]
    operation: Write
    scope: uns/brewing/line-1/kettle/setpoint
    expect: Denied
  - name: a boiler is fired from the control room
    user: uma
    groups: [utilities]
    channel: {security_mode: Sign, zones: [ControlRoom]}
    operation: Write
    scope: galaxy/Utilities/Boilers/B1/FiringRate
    expect: Allow
  - name: and not from the office
    user: uma
    groups: [utilities]
    channel: {security_mode: Sign, zones: [Office]}
    operation: Write
    scope: galaxy/Utilities/Boilers/B1/FiringRate
    expect: NotGranted
