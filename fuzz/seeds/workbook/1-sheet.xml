<worksheet><dimension ref="A1:E4"/><sheetData>
<row r="1"><c r="A1" t="s"><v>0</v></c><c r="B1" t="s"><v>1</v></c><c r="C1" t="s"><v>2</v></c><c r="D1" t="inlineStr"><is><t>Enabled</t></is></c><c r="E1" t="s"><v>3</v></c></row>
<row r="2"><c t="s"><v>4</v></c><c><v>7</v></c><c t="str"><f t="shared" ref="C2:C3" si="0">"Read"</f><v>Read</v></c><c t="b"><v>1</v></c><c s="2"><v>45000</v></c></row>
<row r="4" hidden="1"><c r="B4" t="s"><v>4</v></c><c><v>33</v></c><c t="b"><v>0</v></c><c s="1" t="e"><v>#REF!</v></c></row>
</sheetData><mergeCells><mergeCell ref="A2:A2"/><mergeCell ref="E2:E2"/></mergeCells></worksheet>
