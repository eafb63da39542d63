package replication

import (
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/fuzztest"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

func FuzzRecords(f *testing.F) {
	fuzztest.Records(f,
		fuzztest.Of((*losses).fields, losses{spans: make([]span, 1)}),
		fuzztest.Of(func(list *[]*pin, c *codec.Codec) {
			ps := pins{list: *list}
			ps.fields(c)
			*list = ps.list
		}, []*pin{{}}),
		fuzztest.Of(func(r **scrubber, c *codec.Codec) {
			if *r == nil {
				*r = new(scrubber)
			}
			(*r).fields(c)
		}),
	)
}

func FuzzStateFile(f *testing.F) {
	fuzztest.Decoder(f, 0, func(t *testing.T, data []byte) {
		mem, number := disktest.New(), uint64(0)
		if err := disk.WriteFile(mem, collectionFile, data); err != nil {
			t.Fatal(err)
		}
		_ = loadRecord(mem, collectionFile, numberField(&number))
	}, []byte{}, []byte{recordFormat, 7, 0, 0, 0, 0})
}

func FuzzParcel(f *testing.F) {
	item := &blobpb.Item{Hash: make([]byte, len(chunk.Hash{})), Bytes: 3, Packed: []byte("abc")}
	seed, err := proto.Marshal(&blobpb.Parcel{Format: parcelFormat, Cut: true, Loads: []*blobpb.Load{{Items: []*blobpb.Item{item}}}})
	if err != nil {
		f.Fatal(err)
	}
	fuzztest.Decoder(f, 0, func(_ *testing.T, data []byte) {
		if p := new(blobpb.Parcel); proto.Unmarshal(data, p) == nil {
			_ = checkParcel(p)
		}
	}, seed)
}
