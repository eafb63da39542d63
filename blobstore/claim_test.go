package blobstore

import (
	"encoding/binary"
	"errors"
	"maps"
	"math"
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
)

func claim(origin ident.Node, seq uint64) Claim { return Claim{Owner{ident.Top, origin}, seq} }

func (f fixture) claim(c Claim, data []byte) {
	f.t.Helper()
	if found, err := f.Claim(c, chunk.Sum(data)); !found || err != nil {
		f.t.Fatalf("found is %t, with error %v", found, err)
	}
}

func (f fixture) release(through Claim) {
	f.t.Helper()
	must(f.t, f.Release(through, always))
}

// auditClaims checks the owners' accounts, and counts the claims on each blob.
func (f fixture) auditClaims() map[chunk.Hash]uint64 {
	f.t.Helper()
	claims, bytes := map[chunk.Hash]uint64{}, map[Owner]int64{}
	must(f.t, f.index.Scan([]byte(claimPrefix), nil, func(key, value []byte) bool {
		size, _ := binary.Uvarint(value)
		bytes[Owner{ident.Container(binary.BigEndian.Uint64(key[1:])), ident.Node(binary.BigEndian.Uint64(key[9:]))}] += int64(size)
		claims[chunk.Hash(key[25:])]++
		return true
	}))
	if got := f.Owners(); !maps.Equal(got, bytes) {
		f.t.Fatalf("the accounts say %v, and the claims come to %v", got, bytes)
	}
	return claims
}

func TestABlobStaysUntilItsLastClaimEnds(t *testing.T) {
	mem := disktest.New()
	f := open(t, mem, 0)
	data := noise(1, 5000)
	h := f.put(data, 0)
	claims := []Claim{claim(1, 1), claim(1, 3), claim(2, 1), {Owner{ident.Top + 1, 1}, 1}}
	for _, c := range slices.Concat(claims, claims) {
		f.claim(c, data)
	}
	for _, c := range claims {
		must(t, f.Sync())
		mem = mem.Crash(nil)
		f.close()
		f = open(t, mem, 0)
		_, err := f.Drop([]chunk.Hash{h})
		must(t, errors.Join(err, f.Trim()))
		f.want(data, Claimed)
		f.release(c)
		f.release(c)
		f.audit()
		must(t, f.index.Sync())
	}
	defer f.close()
	must(t, f.Trim())
	if f.has(h) || len(f.Owners()) > 0 {
		t.Fatalf("the blob stays, for %v", f.Owners())
	}
}

func always(Claim, chunk.Hash) (bool, error) { return true, nil }

func TestNoClaimIsPassedOver(t *testing.T) {
	f := open(t, disktest.New(), 0)
	defer f.close()
	early, late := noise(1, 10), noise(2, 10)
	f.put(early, 0)
	f.put(late, 0)
	f.claim(claim(1, 9), late)
	f.release(claim(1, 5))
	f.claim(claim(1, 2), early) // behind a release
	failure := errors.New("not now")
	wantError(t, f.Release(claim(1, 5), func(Claim, chunk.Hash) (bool, error) { return true, failure }), failure)
	must(t, f.Release(claim(1, 5), func(Claim, chunk.Hash) (bool, error) { return false, nil }))
	f.want(early, Claimed)
	f.release(claim(1, 5))
	f.want(early, 0)
	f.want(late, Claimed)
	f.release(claim(1, math.MaxUint64))
	f.want(late, 0)
}

func TestLostListsWhatMustBeReplaced(t *testing.T) {
	mem := disktest.New()
	f := open(t, mem, 1<<20)
	wantLost := func(want ...chunk.Hash) {
		t.Helper()
		var got []chunk.Hash
		must(t, f.Lost(func(h chunk.Hash, _ int64) error {
			got = append(got, h)
			return nil
		}))
		if !slices.Equal(got, want) {
			t.Fatalf("lost are %v, want %v", got, want)
		}
	}
	claimed, cached, held := noise(1, 100), noise(2, 100), noise(3, 100)
	for _, data := range [][]byte{claimed, cached} {
		h := f.put(data, 0)
		flipBit(t, mem, f.locate(h), recordHeaderBytes+20)
	}
	f.claim(claim(1, 1), claimed)
	gone := f.locate(f.put(held, Held)).pack
	wantLost()
	for _, data := range [][]byte{claimed, cached} {
		_, err := f.Get(chunk.Sum(data))
		wantError(t, err, ErrCorrupt)
	}
	wantLost(chunk.Sum(claimed))

	f.close()
	must(t, disk.Sub(mem, "packs").Remove(gone.fileName()))
	f = open(t, mem, 1<<20)
	defer f.close()
	wantLost(chunk.Sum(claimed), chunk.Sum(held))
	f.put(claimed, 0)
	f.put(held, 0)
	wantLost()
	f.want(claimed, Claimed)
	f.want(held, Held)
	f.audit()
}

func TestASetNamesNoBlobThatAPowerLossTook(t *testing.T) {
	mem := disktest.New()
	f := open(t, mem, 0)
	defer f.close()
	set, err := f.OpenSet(ident.Top)
	must(t, err)
	data := noise(1, 100)
	h := f.put(data, Held)
	var crashes []*disktest.Mem
	mem.OnSync(func() { crashes = append(crashes, mem.Crash(nil)) })
	must(t, set.Add([]chunk.Hash{h}))
	mem.OnSync(nil)
	for i, crash := range append(crashes, mem.Crash(nil)) {
		g := open(t, crash, 0)
		left, err := g.OpenSet(ident.Top)
		must(t, err)
		if left.Digest() != 0 {
			g.want(data, Held)
		} else if i == len(crashes) {
			t.Fatal("Add was not durable")
		}
		g.close()
	}
}

// BenchmarkClaims is the life of one op's claim, among b.N that wait together.
func BenchmarkClaims(b *testing.B) {
	f := open(b, disktest.New(), 0)
	defer f.close()
	blobs := make([]chunk.Hash, b.N)
	for i := range blobs {
		blobs[i] = f.put(noise(i, 16), Unsent)
	}
	b.ResetTimer()
	for i, h := range blobs {
		_, err := f.Claim(claim(1, uint64(i)), h)
		must(b, err)
	}
	f.release(claim(1, uint64(b.N)))
}
