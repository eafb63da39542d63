package blobstore

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/kv"
)

var quiet = slog.New(slog.DiscardHandler)

// fixture is a store with its index, and packs that are small enough to fill.
type fixture struct {
	*Store
	t testing.TB
}

func tryOpen(t testing.TB, packFS, indexFS disk.FS, cacheBytes int64) (fixture, error) {
	index, err := kv.Open(indexFS, "index", kv.Options{WriteBufferBytes: 64 << 10})
	if err != nil {
		return fixture{}, err
	}
	s, err := Open(disk.Sub(packFS, "packs"), index, Options{CacheBytes: cacheBytes, Log: quiet})
	if err != nil {
		return fixture{}, errors.Join(err, index.Close())
	}
	s.heldPackBytes = 100 << 10
	return fixture{s, t}, nil
}

func open(t testing.TB, fs disk.FS, cacheBytes int64) fixture {
	t.Helper()
	f, err := tryOpen(t, fs, fs, cacheBytes)
	must(t, err)
	return f
}

func (f fixture) close() {
	f.t.Helper()
	must(f.t, errors.Join(f.Close(), f.index.Close()))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

// noise returns bytes that do not compress.
func noise(seed, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(chunk.Sum(fmt.Append(nil, seed))).Read(data)
	return data
}

// text returns bytes that compress about as well as source code does.
func text(seed, size int) []byte {
	words := []string{"if err != nil {\n", "return ", "func ", "\t", "}\n", "ctx, ", "value", "store.", " := ", "// the ", "index", "(", ")\n"}
	rng := rand.New(rand.NewPCG(uint64(seed), 0))
	data := fmt.Append(nil, seed)
	for len(data) < size {
		data = append(data, words[rng.IntN(len(words))]...)
	}
	return data[:size]
}

func (f fixture) put(data []byte, why Reason) chunk.Hash {
	f.t.Helper()
	h, err := f.Put(data, why)
	must(f.t, err)
	return h
}

func (f fixture) has(h chunk.Hash) bool {
	f.t.Helper()
	_, found, err := f.Stat(h)
	must(f.t, err)
	return found
}

// want checks that a blob is whole and has just those reasons.
func (f fixture) want(data []byte, why Reason) {
	f.t.Helper()
	if got := f.wantWhole(data); got != why {
		f.t.Fatalf("a blob has reasons %03b, want %03b", got, why)
	}
}

func (f fixture) wantWhole(data []byte) Reason {
	f.t.Helper()
	h := chunk.Sum(data)
	got, err := f.Get(h)
	must(f.t, err)
	info, found, err := f.Stat(h)
	must(f.t, err)
	if !bytes.Equal(got, data) || !found || info.Bytes != int64(len(data)) {
		f.t.Fatalf("blob %s: read %d bytes, want %d; equal %v, found %v, %+v", h, len(got), len(data), bytes.Equal(got, data), found, info)
	}
	return info.Why
}

// audit checks that every entry leads to its blob and is listed under its
// pack, and that the packs' totals are those of the entries.
func (f fixture) audit() {
	f.t.Helper()
	must(f.t, f.Sync())
	totals, claims := map[packID]summary{}, f.auditClaims()
	must(f.t, f.scanPages([]byte(entryPrefix), func(page []pair) error {
		for _, p := range page {
			var e entry
			must(f.t, codec.Decode(p.value, e.fields))
			h := chunk.Hash(p.key[1:])
			if data, err := f.Get(h); !e.damaged && (err != nil || chunk.Sum(data) != h) {
				f.t.Fatalf("entry %+v points at lost bytes: %v", e, err)
			}
			if listed, _, err := f.index.Get(recordKey(e.location)); !bytes.Equal(listed, h[:]) {
				f.t.Fatalf("entry %+v is not listed under its pack: %v", e, err)
			}
			if e.claims != claims[h] || e.claims > 0 != (e.why&Claimed != 0) {
				f.t.Fatalf("entry %+v has %d claims", e, claims[h])
			}
			delete(claims, h)
			total := totals[e.pack]
			total.count(e, +1)
			totals[e.pack] = total
		}
		return nil
	}))
	if len(claims) > 0 {
		f.t.Fatalf("%d claimed blobs have no entry", len(claims))
	}
	for id, p := range f.packs {
		want := totals[id]
		if want.size, want.sealed = p.size, p.sealed; p.summary != want {
			f.t.Fatalf("pack %d is summed up as %+v, but its entries come to %+v", id, p.summary, want)
		}
	}
}

// packBytes returns the size of all the pack files.
func (f fixture) packBytes() (total int64) {
	f.t.Helper()
	names, err := f.fs.List(".")
	must(f.t, err)
	for _, name := range names {
		data, err := disk.ReadFile(f.fs, name)
		must(f.t, err)
		total += int64(len(data))
	}
	return total
}

func (f fixture) locate(h chunk.Hash) location {
	f.t.Helper()
	e, err := f.lookup(h)
	must(f.t, err)
	return e.location
}

// edit opens a pack behind the store's back.
func edit(t testing.TB, fs disk.FS, id packID, change func(disk.File) error) {
	t.Helper()
	file, err := fs.Open("packs/" + id.fileName())
	must(t, err)
	must(t, errors.Join(change(file), file.Close()))
}

func flipBit(t testing.TB, fs disk.FS, at location, past int64) {
	t.Helper()
	edit(t, fs, at.pack, func(file disk.File) error {
		var b [1]byte
		_, readErr := file.ReadAt(b[:], at.offset+past)
		b[0] ^= 1 << (past % 8)
		_, err := file.WriteAt(b[:], at.offset+past)
		return errors.Join(readErr, err)
	})
}
