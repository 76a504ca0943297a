<?xml version="1.0" encoding="UTF-8"?>
<!-- Answers every call, logs its caller, and ends it as its X-Ending header asks. -->
<scenario name="gateway">
  <recv request="INVITE" rrs="true">
    <action>
      <ereg search_in="hdr" header="From:" regexp="sip:([^@]*)@.*" assign_to="whole,caller"/>
      <ereg search_in="hdr" header="From:" regexp=".*" assign_to="from"/>
      <ereg search_in="hdr" header="To:" regexp=".*" assign_to="to"/>
      <ereg search_in="hdr" header="X-Ending:" regexp="CalleeHangsUp" assign_to="hangs_up"/>
      <ereg search_in="hdr" header="X-Ending:" regexp="Voicemail" assign_to="voicemail"/>
      <ereg search_in="hdr" header="X-Talk:" regexp="[0-9]+" assign_to="text"/>
      <todouble assign_to="talk" variable="text"/>
      <log message="[$caller]"/>
    </action>
  </recv>
  <send condexec="voicemail">
    <![CDATA[
      SIP/2.0 180 Ringing
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]g[call_number]
      Call-ID: [call_id]
      [last_CSeq:]
      Diversion:[$to];reason=no-answer
      Content-Length: 0
    ]]>
  </send>
  <send retrans="500">
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]g[call_number]
      Call-ID: [call_id]
      [last_CSeq:]
      Contact: <sip:[local_ip]:[local_port];transport=[transport]>
      Content-Length: 0
    ]]>
  </send>
  <recv request="ACK" test="hangs_up" next="hang-up"/>
  <recv request="REFER" optional="true" next="referred"/>
  <label id="wait"/>
  <recv request="BYE" timeout="60000"/>
  <send next="end">
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      [last_CSeq:]
      Content-Length: 0
    ]]>
  </send>

  <label id="referred"/>
  <send next="wait">
    <![CDATA[
      SIP/2.0 202 Accepted
      [last_Via:]
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      [last_CSeq:]
      Content-Length: 0
    ]]>
  </send>

  <label id="hang-up"/>
  <pause variable="talk"/>
  <send retrans="500">
    <![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From:[$to];tag=[pid]g[call_number]
      To:[$from]
      Call-ID: [call_id]
      CSeq: 1 BYE
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>
  <label id="end"/>
  <nop/>
  <Reference variables="whole"/>
</scenario>
