package packs

import (
	"bytes"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func sample() (d *draft, a *add, b blobs) {
	d, b = new(draft), noise("sample", 3, 20)
	for _, blob := range b.names {
		d.add(blob, b.packed[blob])
	}
	p := pack{id: packID{19: 1}, bytes: int64(len(d.data)), data: 2, width: 3, writer: 1, held: holdings{3, 0}}
	return d, &add{writer: writer{node: 1, long: true}, pack: p, lives: lives{1, 1, 1}, records: d.records}, b
}

// FuzzApply demands that no two commands stop the log, or leave a catalogue that does not add up.
func FuzzApply(f *testing.F) {
	_, a, b := sample()
	moved := *a
	moved.node, moved.pack.id[19] = 0, 2
	commands := []command{
		a, &moved, &vouch{writer{node: 2}, b.names}, &begin{1}, &drop{1, b.names[:2], true},
		&report{lives{1, 2, 1}, []finding{{a.pack.id, holdings{0, 7}, holdings{1, 0}}}},
	}
	for i, c := range commands {
		f.Add(encodeCommand(c), encodeCommand(commands[(i+1)%len(commands)]))
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		w := &world{t: t, state: kv.NewOverlay(nil)}
		for _, data := range [][]byte{encodeCommand(a), first, second} {
			if err := Apply(w.state, 0, data); (err != nil) != (len(data) > 0 && data[0] > version) {
				t.Fatalf("command %x: %v", data, err)
			}
			w.checkTotals()
		}
	})
}

// FuzzRecords takes the same bytes for each kind of value in the catalogue.
func FuzzRecords(f *testing.F) {
	_, a, b := sample()
	keys := [][]byte{{headKey}, keyOfPack(a.pack.id), keyOfBlob(b.names[0])}
	catalogueOf := func(t testing.TB) *kv.Overlay {
		state := kv.NewOverlay(nil)
		must(t, Apply(state, 0, encodeCommand(a)))
		return state
	}
	for _, key := range keys {
		value, _, _ := catalogueOf(f).Get(key)
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		for _, key := range keys {
			state := catalogueOf(t)
			state.Put(key, value)
			if l, found := openCatalogue(state).locate(b.names[0]); found && (l.end() > l.in.bytes || l.end() <= l.offset || l.in.objectBytes(shard) < 1) {
				t.Fatalf("found %+v", l)
			}
		}
	})
}

func FuzzPack(f *testing.F) {
	d, _, _ := sample()
	f.Add(d.data)
	f.Fuzz(func(t *testing.T, data []byte) {
		if (pack{bytes: int64(len(data))}).verify(data) != nil {
			return
		}
		again := draft{data: []byte{version}}
		for rest := data[1:]; len(rest) > 0; {
			blob, packed, after, err := cutRecord(rest)
			must(t, err)
			again.add(blob, packed)
			rest = after
		}
		if !bytes.Equal(again.data, data) {
			t.Fatalf("%x came back as %x", data, again.data)
		}
	})
}

func FuzzName(f *testing.F) {
	f.Add(packID{7: 1, 19: 0xab}.name(whole))
	f.Add(packID{}.name(shard))
	f.Fuzz(func(t *testing.T, name string) {
		if id, form, ok := parseName(name); ok && id.name(form) != name {
			t.Fatalf("%q is taken for %q", name, id.name(form))
		}
	})
}

func TestANewerFormatIsRefusedUntouched(t *testing.T) {
	state, newer := kv.NewOverlay(nil), codec.Encode(new(head).code)
	newer[0]++
	state.Put([]byte{headKey}, newer)
	if err := Apply(state, 0, encodeCommand(&begin{1})); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Fatal(err)
	}
	value, _, _ := state.Get([]byte{headKey})
	want(t, "the head", value, newer)
}
