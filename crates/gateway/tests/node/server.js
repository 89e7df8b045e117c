// An upstream on node-opcua: node server.js SETTINGS.json. It takes the same commands as asyncua_server.py.
"use strict";
const fs = require("node:fs");
const opcua = require("node-opcua");
const { serve } = require("./commands.js");

const { DataType, MessageSecurityMode, SecurityPolicy, StatusCodes } = opcua;
const settings = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));
const calls = [];

function createServer() {
  const limits = Object.entries(settings.limits).map(([name, limit]) => [`m${name.slice(1)}`, limit]);
  const modes = [MessageSecurityMode.None, MessageSecurityMode.Sign, MessageSecurityMode.SignAndEncrypt];
  const certificates = (folder) =>
    new opcua.OPCUACertificateManager({
      rootFolder: `${settings.home}/${folder}`,
      automaticallyAcceptUnknownCertificate: settings.trusting,
    });
  return new opcua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: settings.port,
    nodeset_filename: [opcua.nodesets.standard, settings.nodeset],
    serverInfo: { applicationUri: settings.application },
    serverCapabilities: { operationLimits: Object.fromEntries(limits), maxSessions: 50 },
    maxConnectionsPerEndpoint: 50,
    certificateFile: settings.certificate,
    privateKeyFile: settings.key,
    serverCertificateManager: certificates("pki"),
    userCertificateManager: certificates("users"),
    securityModes: settings.secure ? modes : modes.slice(0, 1),
    securityPolicies: [SecurityPolicy.None, SecurityPolicy.Basic256Sha256],
    allowAnonymous: false,
    // The gateway's account may do everything, so that every refusal in a test is the gateway's.
    userManager: {
      isValidUser: (user, password) => user === settings.account[0] && password === settings.account[1],
      getUserRoles: () => opcua.makeRoles("AuthenticatedUser;Operator;Engineer;Supervisor;ConfigureAdmin;SecurityAdmin"),
    },
  });
}

function addAlarm(space, { id, name, source }) {
  const parent = space.findNode(source);
  const alarm = space.getNamespace(1).instantiateAlarmCondition("AlarmConditionType", {
    nodeId: id,
    browseName: name,
    conditionName: name,
    componentOf: parent,
    conditionSource: parent,
    inputNode: new opcua.NodeId(),
    optionals: ["ConfirmedState", "Confirm", "ShelvingState", "MaxTimeShelved"],
    maxTimeShelved: 600000,
  });
  alarm.on("acknowledged", () => calls.push("Acknowledge"));
  alarm.on("confirmed", () => calls.push("Confirm"));
}

function detach(space, id, parent) {
  space.findNode(parent).removeReference({ referenceType: "HasComponent", nodeId: opcua.coerceNodeId(id) });
}

function addBehaviour(space) {
  detach(space, settings.orphan.id, settings.orphan.parent);
  space.findNode(settings.curve).setValueFromSource({
    dataType: DataType.Double,
    arrayType: opcua.VariantArrayType.Array,
    value: Float64Array.from({ length: 100000 }, (_, number) => number / 2),
  });
  const recipe = { title: "Pale ale", vessel: opcua.coerceNodeId(settings.recipe.vessel), steps: [62, 72] };
  space.findNode(settings.recipe.id).setValueFromSource({
    dataType: DataType.ExtensionObject,
    value: space.constructExtensionObject(space.findNode(settings.recipe.type), recipe),
  });
  for (const id of settings.methods) {
    space.findNode(id).bindMethod(async ([amount], _context) => {
      calls.push(id);
      return { statusCode: StatusCodes.Good, outputArguments: [{ dataType: DataType.Double, value: amount.value * 2 }] };
    });
  }
  settings.historized.forEach((id) => space.installHistoricalDataNode(space.findNode(id)));
  space.installAlarmsAndConditionsService();
  settings.alarms.forEach((alarm) => addAlarm(space, alarm));
}

async function main() {
  const server = createServer();
  await server.initialize();
  const space = server.engine.addressSpace;
  addBehaviour(space);
  await server.start();
  await serve({
    set(id, value) {
      space.findNode(id).setValueFromSource({ dataType: typeof value === "string" ? "String" : "Double", value });
    },
    alarm(id, message) {
      const alarm = space.findNode(id);
      alarm.activateAlarm();
      alarm.raiseNewCondition({ message, severity: 700, quality: StatusCodes.Good, retain: true });
    },
    move(id, source, target, announce) {
      detach(space, id, source);
      space.findNode(target).addReference({ referenceType: "HasComponent", nodeId: id });
      if (announce) space.rootFolder.objects.server.raiseEvent("GeneralModelChangeEventType", {});
    },
    state() {
      const sessions = Object.values(server.engine._sessions);
      const subscriptions = sessions.flatMap((session) => session.publishEngine.subscriptions);
      const items = subscriptions.flatMap((subscription) => [...subscription.monitoredItems.values()]);
      return { sessions: sessions.length, items: items.map((item) => item.node.nodeId.toString()), calls };
    },
  });
}

main();
