package merkle

import (
	"encoding/binary"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func TestAPrunedSetIsAsIfTheRestHadNeverBeenAdded(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	db, err := kv.Open(disktest.New(), "db", kv.Options{})
	check(err)
	defer db.Close()
	keep := func(h chunk.Hash) bool { return h[5]%2 == 0 }
	var all, kept []chunk.Hash
	for i := range uint64(prunePageMembers + 100) {
		h := chunk.Sum(binary.AppendUvarint(nil, i))
		if all = append(all, h); keep(h) {
			kept = append(kept, h)
		}
	}
	var sets [2]*Set
	for i, members := range [][]chunk.Hash{all, kept} {
		sets[i], err = Open(db, []byte{byte(i)})
		check(err)
		check(sets[i].Add(members))
	}
	check(sets[0].Prune(7, keep))
	if era, err := sets[0].Era(); era != 7 || err != nil || sets[0].Digest() != sets[1].Digest() {
		t.Fatalf("the era is %d (error %v), and the digests are %x and %x", era, err, sets[0].Digest(), sets[1].Digest())
	}
	for _, h := range all {
		path := Path{digit(h, 0), digit(h, 1)}
		got, gotErr := sets[0].stored(path)
		want, wantErr := sets[1].stored(path)
		if found, err := sets[0].has(h); found != keep(h) || *got != *want || err != nil || gotErr != nil || wantErr != nil {
			t.Fatalf("the sets differ at %s", h)
		}
	}
}
