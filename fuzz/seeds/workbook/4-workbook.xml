<workbook><sheets><sheet name="S" state="visible" r:id="r1"/></sheets><calcPr fullCalcOnLoad="1"/></workbook>
