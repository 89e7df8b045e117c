<sst uniqueCount="5"><si><t>Group</t></si><si><t>Path</t></si><si><t>Allow</t></si><si><t>Note</t></si><si><r><t>te</t></r><r><t>mps</t></r></si></sst>
