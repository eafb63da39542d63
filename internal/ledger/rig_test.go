package ledger

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
	"github.com/fluidfs/fluidfs/internal/cpaxos"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/kv"
)

const roundTrip = 40 * time.Millisecond

var (
	ctx    = context.Background()
	calm   = buckettest.Faults{RoundTrip: roundTrip}
	down   = buckettest.Faults{RoundTrip: roundTrip, Down: true}
	silent = slog.New(slog.DiscardHandler)
)

// world is three buckets in simulated time, and the replicas that use them.
type world struct {
	t        *testing.T
	random   *rand.Rand
	began    time.Time
	buckets  []*buckettest.Memory
	replicas []*replica
	// snapshotSlots, unless it is zero, is after how many a snapshot pays.
	snapshotSlots uint64
	blobs         sync.Map // chunk.Hash -> []byte
}

func inWorld(t *testing.T, seed uint64, test func(w *world)) {
	bubble.Test(t, func(t *testing.T) {
		w := &world{t: t, random: rand.New(rand.NewPCG(seed, 0)), began: time.Now()}
		for range 3 {
			w.buckets = append(w.buckets, buckettest.NewMemory())
		}
		defer func() {
			for _, r := range w.replicas {
				r.stop()
			}
			time.Sleep(time.Minute) // for late writes, and the goroutines that a database leaves behind
		}()
		test(w)
	})
}

func (w *world) check(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) uptime() time.Duration { return time.Since(w.began) + time.Hour }

// objects counts those with a prefix in the first bucket.
func (w *world) objects(prefix string) (count int) {
	for _, err := range bucket.All(ctx, w.buckets[0], prefix, "") {
		w.check(err)
		count++
	}
	return count
}

// replica is a ledger on a disk that can lose power.
type replica struct {
	*Ledger
	w     *world
	id    uint64
	disk  *disktest.Mem
	links []*buckettest.Link
	db    *kv.DB
	ended chan error // gets what Run returns
	stop  func()

	writes, reads atomic.Int64 // requests
	restores      atomic.Int64
}

func (w *world) newReplica() *replica {
	r := &replica{w: w, id: uint64(len(w.replicas) + 1), disk: disktest.New(), stop: func() {}}
	for _, b := range w.buckets {
		r.links = append(r.links, buckettest.NewLink(b, w.random.Uint64()))
	}
	r.setFaults(calm)
	w.replicas = append(w.replicas, r)
	return r
}

func (w *world) add() *replica {
	r := w.newReplica()
	r.start()
	return r
}

func (r *replica) setFaults(f buckettest.Faults) {
	for _, l := range r.links {
		l.SetFaults(f)
	}
}

// start runs machines that keep a journal.
func (r *replica) start() {
	r.run(func() map[Tag]Machine {
		return map[Tag]Machine{Container: watched{journal, r}, Members: journal, Packs: journal}
	})
}

// run asks for the machines once the database is open.
func (r *replica) run(machines func() map[Tag]Machine) {
	var stores []bucket.Store
	for _, l := range r.links {
		stores = append(stores, counted{l, r})
	}
	log, err := cpaxos.New(cpaxos.Plain(stores...))
	r.w.check(err)
	r.db, err = kv.Open(r.disk, "state", kv.Options{})
	r.w.check(err)
	l, err := Open(Config{Log: log, State: r.db, Machines: machines(), Writer: r.id, Uptime: r.w.uptime, Logger: silent, snapshotWeight: r.w.snapshotSlots * slotWeight})
	r.w.check(err)
	running, cancel := context.WithCancel(ctx)
	ended := make(chan error, 1)
	go func() { ended <- l.Run(running) }()
	r.Ledger, r.ended, r.stop = l, ended, sync.OnceFunc(func() {
		cancel()
		<-l.stopped
		log.Close()
		r.w.check(r.db.Close())
	})
}

// crash loses the power. The links go first, so that nothing leaves that the disk never knew of.
func (r *replica) crash() {
	r.setFaults(down)
	left := r.disk.Crash(r.w.random)
	r.stop()
	r.disk = left
}

type counted struct {
	bucket.Store
	by *replica
}

func (c counted) Get(ctx context.Context, name string, r bucket.Range) (bucket.Object, error) {
	c.by.reads.Add(1)
	return c.Store.Get(ctx, name, r)
}

func (c counted) List(ctx context.Context, prefix, after string) (bucket.Page, error) {
	c.by.reads.Add(1)
	return c.Store.List(ctx, prefix, after)
}

func (c counted) Put(ctx context.Context, name string, data []byte, cond bucket.Condition) (bucket.Version, error) {
	c.by.writes.Add(1)
	return c.Store.Put(ctx, name, data, cond)
}

func (c counted) Delete(ctx context.Context, name string) error {
	c.by.writes.Add(1)
	return c.Store.Delete(ctx, name)
}

// journal keeps each command under its index.
var journal = Rules(func(tx kv.Store, index uint64, command []byte) error {
	tx.Put(fmt.Appendf(nil, "%08d", index), command)
	return nil
})

type watched struct {
	Rules
	by *replica
}

func (m watched) Advance(state kv.Snapshot, index uint64, restored bool) error {
	if restored {
		m.by.restores.Add(1)
	}
	return m.Rules.Advance(state, index, restored)
}

func (r *replica) journal(tag Tag) (words []string) {
	r.w.check(r.Part(tag).Read(func(state kv.Reader) error {
		return state.Scan(nil, nil, func(_, word []byte) bool {
			words = append(words, string(word))
			return true
		})
	}))
	return words
}

func (r *replica) commit(tag Tag, command string) {
	r.w.t.Helper()
	r.w.check(r.Part(tag).Commit(ctx, []byte(command)))
}

// withSnapshots is inWorld with a snapshot every few slots.
func withSnapshots(t *testing.T, seed uint64, test func(w *world)) {
	inWorld(t, seed, func(w *world) {
		w.snapshotSlots = 5
		test(w)
	})
}

// outrun commits until the slots so far are gone.
func (r *replica) outrun() {
	for i := range 3 * r.w.snapshotSlots {
		r.commit(Packs, fmt.Sprint("filler", i))
		time.Sleep(time.Second)
	}
}
