package meta

import (
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// An error or a panic in Apply would stop every node, at every start.
func TestNoGarbledCommandStopsALog(t *testing.T) {
	w := newWorld(t)
	w.run(2, "mkdir d; put d/f 1; put g 2; tag g user.x; ln d/f h; mv d e; chmod g 7; rm h")
	w.run(3, "put f 3")
	w.all[2].take(2, TopOf(2), WriteRight)
	w.all[2].ops(2, &Resign{})
	w.all[2].notify(w.move("two/g", "two/three/f").ID.Forget())
	w.move("two/three/f", "two/e/f")
	w.all[2].ops(3, &Concede{must(w.Resolve("two/e/f")).Ino, 5, passage{transfer: TransferID{To: 3}}})
	w.all[2].ops(3, &Graft{Container: 4, Dir: TopOf(2), Name: "e", Insists: true}, &Prune{Container: 4}, &Seal{})
	w.run(2, "mkdir e/sub; mv e/sub top; save e/k 4")
	w.all[2].ops(3, &Recut{Ino: w.all[2].kept("e/k").Ino, Version: w.all[2].kept("e/k").Version, Recipe: hole(4)})
	w.all[2].notify(BeginCollection(1))
	w.all[2].expireAll()

	rapid.Check(t, func(t *rapid.T) {
		log, store := w.all[ident.Container(rapid.IntRange(2, 3).Draw(t, "container"))].log, kv.NewOverlay(nil)
		failsAt := rapid.IntRange(1, 2*len(log)).Draw(t, "failover")
		for i, command := range log {
			garbled := slices.Clone(command)
			for range min(i, rapid.IntRange(0, 2).Draw(t, "changes")) {
				garbled[rapid.IntRange(1, len(garbled)-1).Draw(t, "at")] ^= rapid.Byte().Draw(t, "bits")
			}
			if i == failsAt {
				must(Failover(store, uint64(i), 1, 1))
			}
			for _, data := range [][]byte{garbled, command} {
				cmd, err := DecodeCommand(data)
				if err != nil {
					continue
				}
				if i >= failsAt {
					cmd, _ = cmd.Orphaned()
				}
				if _, err := Apply(store, uint64(i+1), cmd); err != nil {
					t.Fatalf("%+v: %v", cmd, err)
				}
			}
		}
	})
}

// An origin's expectations are only claims, and may be about anything.
func TestNoGarbledEventualOpBreaksATree(t *testing.T) {
	bubble.Serial(t)
	for seed := range *seeds {
		var f federation
		r := rand.New(rand.NewPCG(seed, 0))
		for f.begin(r); len(f.trace) < 40; {
			f.step(r)
		}
		f.agree()
		c, pool := f.c, f.edges[0].pool
		for _, p := range pool {
			data := Command{Origin: p.origin, Ops: []Op{p.Op}}.Encode()
			garbled := slices.Clone(data)
			garbled[len(data)-1-r.IntN(len(data)/2)] ^= 1 << r.IntN(3)
			if _, err := DecodeCommand(garbled); err == nil {
				c.commit(garbled)
			}
			c.commit(data)
		}
		c.t = t
		c.check()
	}
}

// failingStore fails one read.
type failingStore struct {
	kv.Store
	readsLeft int
}

func (s *failingStore) Get(key []byte) ([]byte, bool, error) {
	if s.readsLeft--; s.readsLeft == -1 {
		return nil, false, io.ErrUnexpectedEOF
	}
	return s.Store.Get(key)
}

func TestAFailedReadIsNoRefusal(t *testing.T) {
	c, a, b := apart(t, "put f 1")
	a.do("edit f 2; mv f g").drain()
	cmd := b.do("edit f 3; save f 4; mkdir d; ln f d/f").batch(false)
	for reads := 0; ; reads++ {
		store := &failingStore{kv.NewOverlay(c.store), reads}
		if _, err := Apply(store, c.index+1, cmd); store.readsLeft >= 0 {
			break
		} else if !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Fatalf("read %d failed, and Apply returned %v", reads, err)
		}
	}
}
