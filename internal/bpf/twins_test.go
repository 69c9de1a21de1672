package bpf

import (
	"fmt"
	"reflect"
	"testing"

	"xdpntp/internal/protocol/ntp"
)

func TestTheProtocolsConstantsAreThePrograms(t *testing.T) {
	for i, pair := range [][2]uint64{
		{ntp.MarkBits, uint64(xdpConstantMARK_BITS)},
		{ntp.MarkReceive, uint64(xdpConstantMARK_RECEIVE)},
		{ntp.MarkSaved, uint64(xdpConstantMARK_SAVED)},
		{ntp.ScaleShift, uint64(xdpConstantSCALE_SHIFT)},
		{ntp.DispersionRate, uint64(xdpConstantDISPERSION_RATE)},
		{ntp.MaxReferenceAgeS, uint64(xdpConstantMAX_REFERENCE_AGE_S)},
		{ntp.LeapGuardNs, uint64(xdpConstantLEAP_GUARD_NS)},
		{uint64(ntp.StepToleranceNs), uint64(xdpConstantSTEP_TOLERANCE_NS)},
		{ntp.BloomFilterLen, uint64(xdpConstantBLOOM_FILTER_LEN)},
		{uint64(-ntp.LeastPoll), uint64(xdpConstantLEAST_POLL_SHIFT)},
		{ntp.CookieScaleShift, uint64(xdpConstantCOOKIE_SCALE_SHIFT)},
		{uint64(ntp.SmearIdle), uint64(xdpConstantSMEAR_IDLE)},
		{uint64(ntp.SmearActive), uint64(xdpConstantSMEAR_ACTIVE)},
		{uint64(ntp.KissRate), uint64(xdpConstantKISS_RATE)},
		{uint64(ntp.FieldAuthenticator), uint64(xdpConstantFIELD_NTS_AUTHENTICATOR)},
		{uint64(ntp.UpgradeMarker), uint64(xdpConstantUPGRADE_MARKER_HIGH)<<32 | uint64(xdpConstantUPGRADE_MARKER_LOW)},
	} {
		if pair[0] != pair[1] {
			t.Errorf("constant %d is %d in Go and %d in C", i, pair[0], pair[1])
		}
	}
	for fault, reason := range map[ntp.Fault]Reason{
		ntp.NoFault: None, ntp.Malformed: Malformed, ntp.OtherVersion: Version, ntp.NotRequest: NotRequest, ntp.Symmetric: Symmetric,
		ntp.Control: Control, ntp.Extended: Extended, ntp.ClockExpired: ClockExpired, ntp.ClockStepped: ClockStepped,
	} {
		if Reason(fault) != reason {
			t.Errorf("%s is %d in Go and %d in C", ReasonNames[reason], fault, reason)
		}
	}
}

// fieldsOf lists every field's name, place and kind.
func fieldsOf(of reflect.Type) (fields []string) {
	for field := range of.Fields() {
		switch {
		case field.Name == "_":
		case field.Type.Kind() == reflect.Array && field.Type.Elem().Kind() == reflect.Struct:
			fields = append(fields, fmt.Sprint(field.Name, field.Offset, field.Type.Len(), fieldsOf(field.Type.Elem())))
		default:
			fields = append(fields, fmt.Sprint(field.Name, field.Offset, field.Type))
		}
	}
	return append(fields, fmt.Sprint(of.Size()))
}

func TestTheProtocolsClockIsLaidOutAsThePrograms(t *testing.T) {
	inGo, inC := fieldsOf(reflect.TypeFor[ntp.Clock]()), fieldsOf(reflect.TypeFor[ClockState]())
	if !reflect.DeepEqual(inGo, inC) {
		t.Errorf("Go has %q\nC has %q", inGo, inC)
	}
}
