package meta

import (
	"bytes"
	"testing"

	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzRecords(f *testing.F) {
	c := eventfulContainer(f)
	last := byte(0)
	_ = c.Scan(nil, nil, func(key, value []byte) bool {
		if key[0] != last {
			f.Add(bytes.Clone(value))
		}
		last = key[0]
		return true
	})
	fuzztest.Records(f,
		fuzztest.Of((*backup).code), fuzztest.Of((*calendar).code), fuzztest.Of((*Register).code), fuzztest.Of((*page).code),
		fuzztest.Of((*head).code), fuzztest.Of((*Conflict).code), fuzztest.Of((*Info).code), fuzztest.Of((*gap).code),
		fuzztest.Of((*fence).code), fuzztest.Of((*naming).code), fuzztest.Of((*Foothold).code), fuzztest.Of((*GraftOutcome).code),
		fuzztest.Of((*grave).code), fuzztest.Of((*Inode).code), fuzztest.Of((*docket).code), fuzztest.Of((*ledger).code),
		fuzztest.Of((*Locks).code), fuzztest.Of((*passage).code), fuzztest.Of((*Edition).Code), fuzztest.Of((*Receipt).code),
		fuzztest.Of((*receiptPage).code), fuzztest.Of((*Entry).code), fuzztest.Of((*Version).code), fuzztest.Of((*Event).code),
		fuzztest.Of((*Origin).code), fuzztest.Of((*Outcome).code), fuzztest.Of((*Session).code), fuzztest.Of((*Snapshot).code),
		fuzztest.Of((*Tenure).code), fuzztest.Of((*Transfer).code), fuzztest.Of((*parcel).code), fuzztest.Of((*Mark).Code),
	)
}

func FuzzLog(f *testing.F) {
	fuzztest.RoundTrip(f, DecodeCommand, Command.Encode, eventfulContainer(f).log...)
}

func FuzzRetention(f *testing.F) {
	fuzztest.RoundTrip(f, ParseRetention, Retention.String, DefaultRetention, "forever", "0", "1m:1000m,deleted:36500d:1048576TiB")
}

func FuzzOpID(f *testing.F) { fuzztest.RoundTrip(f, ParseOpID, OpID.String, "1.42") }
