package kv_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func TestSpillReadsAsAnOverlayDoes(t *testing.T) {
	db, err := kv.Open(disktest.New(), "db", kv.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	rng := rand.New(rand.NewPCG(1, 2))
	key := func() []byte { return fmt.Appendf(nil, "%03b", rng.IntN(40)) }
	base, prefix := kv.NewOverlay(nil), []byte("s")
	for range 20 {
		base.Put(key(), []byte("base"))
	}
	spill, model := kv.NewSpill(base, db, prefix), kv.NewOverlay(base)
	for step := range 2000 {
		switch k, value := key(), fmt.Append(nil, step)[:step%2]; rng.IntN(10) {
		case 0:
			if err := spill.Flush(new(kv.Batch)); err != nil || spill.Bytes() != 0 {
				t.Fatalf("%d bytes after a flush: %v", spill.Bytes(), err)
			}
			if rng.IntN(2) == 0 {
				spill = kv.ResumeSpill(base, db, prefix)
			}
		case 1, 2, 3, 4:
			spill.Delete(k)
			model.Delete(k)
		default:
			spill.Put(k, value)
			model.Put(k, value)
		}
		k, from, limit := key(), key(), 1+rng.IntN(30)
		read := func(r kv.Reader) string {
			value, found, err := r.Get(k)
			seen := []string{fmt.Sprint(string(value), found, err)}
			err = r.Scan(k[:step%3], from[:step%4], func(key, value []byte) bool {
				seen = append(seen, fmt.Sprintf("%s=%s", key, value))
				return len(seen) <= limit
			})
			return fmt.Sprint(seen, err)
		}
		if got, want := read(spill), read(model); got != want {
			t.Fatalf("step %d: got %s, want %s", step, got, want)
		}
	}
}

func TestDeleteSomeGoesOnWhereItStopped(t *testing.T) {
	db, err := kv.Open(disktest.New(), "db", kv.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	var b kv.Batch
	for i := range 5000 {
		b.Put(fmt.Append(nil, "b", i), nil)
	}
	b.Put([]byte("a"), nil)
	b.Put([]byte("c"), nil)
	calls, left := 0, ""
	err = db.Write(&b)
	for from := []byte("b"); from != nil && err == nil; calls++ {
		from, err = db.DeleteSome([]byte("b"), from)
	}
	scanErr := db.Scan(nil, nil, func(key, _ []byte) bool {
		left += string(key)
		return true
	})
	if calls != 2 || left != "ac" || err != nil || scanErr != nil {
		t.Fatalf("%d calls left %q: %v, %v", calls, left, err, scanErr)
	}
}

type countedSnapshot struct {
	kv.Reader
	releases int
}

func (s *countedSnapshot) Release() { s.releases++ }

func TestSharedSnapshotLastsUntilItsLastHolder(t *testing.T) {
	s := &countedSnapshot{}
	first := kv.Share(s)
	second := kv.Share(first.Hold())
	if first.Release(); s.releases != 0 {
		t.Fatal("released while it was held")
	}
	if second.Release(); s.releases != 1 {
		t.Fatalf("released %d times", s.releases)
	}
}
