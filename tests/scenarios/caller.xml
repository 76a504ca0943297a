<?xml version="1.0" encoding="UTF-8"?>
<!-- One call from a list whose fields are caller, callee, ending and milliseconds of talk. -->
<scenario name="caller">
  <nop>
    <action>
      <assignstr assign_to="ending" value="[field2]"/>
      <ereg search_in="var" variable="ending" regexp="CalleeHangsUp" assign_to="waits"/>
      <ereg search_in="var" variable="ending" regexp="Refer" assign_to="refers"/>
      <assignstr assign_to="text" value="[field3]"/>
      <todouble assign_to="talk" variable="text"/>
    </action>
  </nop>
  <send retrans="500">
    <![CDATA[
      INVITE sip:[field1]@[remote_ip]:[remote_port] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[field0]@phones.example>;tag=[pid]c[call_number]
      To: <sip:[field1]@gateway.example>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Contact: <sip:[field0]@[local_ip]:[local_port];transport=[transport]>
      X-Ending: [field2]
      X-Talk: [field3]
      Content-Length: 0
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="302" optional="true" next="refused">
    <action><log message="SIP/2.0 302"/></action>
  </recv>
  <recv response="603" optional="true" next="refused">
    <action><log message="SIP/2.0 603"/></action>
  </recv>
  <recv response="607" optional="true" next="refused">
    <action><log message="SIP/2.0 607"/></action>
  </recv>
  <recv response="608" optional="true" next="refused">
    <action><log message="SIP/2.0 608"/></action>
  </recv>
  <recv response="200" rrs="true">
    <action><log message="SIP/2.0 200"/></action>
  </recv>
  <send test="waits" next="wait">
    <![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Content-Length: 0
    ]]>
  </send>
  <pause variable="talk" test="refers" next="refer"/>
  <label id="hang-up"/>
  <send retrans="500">
    <![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 3 BYE
      Content-Length: 0
    ]]>
  </send>
  <recv response="200" next="end"/>

  <label id="refer"/>
  <send retrans="500">
    <![CDATA[
      REFER [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 2 REFER
      Refer-To: <sip:advertisement@phones.example>
      Content-Length: 0
    ]]>
  </send>
  <recv response="202" next="hang-up"/>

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

  <label id="refused"/>
  <send>
    <![CDATA[
      ACK sip:[field1]@[remote_ip]:[remote_port] SIP/2.0
      [last_Via:]
      Max-Forwards: 70
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Content-Length: 0
    ]]>
  </send>
  <label id="end"/>
  <nop/>
</scenario>
