package replication

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication/packs"
)

// catalogue is the packs' part of the consensus that the test plays.
type catalogue struct {
	mu      sync.Mutex
	state   *kv.Overlay
	changed wait.Signal
}

func (c *catalogue) Commit(_ context.Context, command []byte) error { return c.Attach(command) }
func (c *catalogue) Barrier(context.Context) error                  { return nil }
func (c *catalogue) Changed() <-chan struct{}                       { return c.changed.Next() }

func (c *catalogue) Attach(command []byte) error {
	defer c.changed.Raise()
	return c.Read(func(kv.Reader) error { return packs.Apply(c.state, 0, command) })
}

func (c *catalogue) Read(read func(kv.Reader) error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return read(c.state)
}

// shelf is three sealed buckets with a code of 2+1, by place, and two nodes that share them.
type shelf struct {
	*cluster
	stores []*buckettest.Memory
	links  []*buckettest.Link
}

func simulateBuckets(t *testing.T, test func(t *testing.T, s *shelf, n []*node)) {
	t.Parallel()
	bubble.Test(t, func(t *testing.T) {
		s := &shelf{cluster: &cluster{t: t, forest: meta.NewForest()}}
		s.top = s.newLog(ident.Top)
		s.top.begin(meta.Genesis(ident.First, 0, 0, time.Now()))
		config := bucket.Config{Secret: bytes.Repeat([]byte{7}, 32), Layout: bucket.Layout{Data: 2, Parity: 1}}
		for i := range 3 {
			address, err := bucket.ParseAddress(fmt.Sprintf("https://store%d.test/fluid", i))
			must(t, err)
			s.stores = append(s.stores, buckettest.NewMemory())
			s.links, config.Addresses = append(s.links, buckettest.NewLink(s.stores[i], 0)), append(config.Addresses, address)
		}
		config.Dial = func(a bucket.Address) (bucket.Store, error) { return s.links[slices.Index(config.Addresses, a)], nil }
		set, err := bucket.Open(t.Context(), config)
		must(t, err)
		defer func() {
			for _, n := range s.nodes {
				n.halt()
			}
			set.Close()
			time.Sleep(time.Minute) // goleveldb lingers after Close
		}()
		buckets := &Buckets{Set: set, Log: &catalogue{state: kv.NewOverlay(nil)}}
		s.start(buckets)
		s.start(buckets)
		settle()
		test(t, s, s.nodes)
	})
}

func (s *shelf) start(buckets *Buckets) {
	n := &node{c: s.cluster, id: ident.Node(len(s.nodes) + 1), disk: disktest.New()}
	store, closeStore := openStore(s.t, n.disk)
	var err error
	n.Service, err = New(Config{
		Self: n.id, Store: store, Buckets: buckets, Forest: s.forest, Disk: disk.Sub(n.disk, "replication"),
		CacheBytes: testCacheBytes, Timeout: testTimeout, Eventual: true,
	})
	must(s.t, err)
	n.Container, err = n.Attach(ident.Top)
	must(s.t, err)
	ctx, cancel := context.WithCancel(s.t.Context())
	var running sync.WaitGroup
	running.Go(func() { _ = n.Run(ctx) })
	n.stop = func() { cancel(); running.Wait(); closeStore() }
	s.nodes = append(s.nodes, n)
}

// harm flips a bit of each pack's object in a bucket.
func (s *shelf) harm(place int, at func(bytes int) int) {
	for name, data := range s.stores[place].Contents() {
		if strings.Contains(name, "packs/") {
			data[at(len(data))] ^= 1
			_, err := s.stores[place].Put(s.t.Context(), name, data, bucket.Always)
			must(s.t, err)
		}
	}
}

func (s *shelf) wantFindings(n *node, want ...string) {
	s.t.Helper()
	var got []string
	_, err := n.Check(s.t.Context(), Check{Path: "/", Progress: func(int64, int64) {}, Report: func(f Finding) {
		got = append(got, fmt.Sprintf("%s %s in %d", f.Path, [...]string{"sound", "below policy", "unchecked", "lost"}[f.Verdict], len(f.Rotten)))
	}})
	if must(s.t, err); !slices.Equal(got, want) {
		s.t.Fatalf("found %q, want %q", got, want)
	}
}

func TestBucketsTakeThePlaceOfNodes(t *testing.T) {
	simulateBuckets(t, func(t *testing.T, s *shelf, n []*node) {
		pieces := mixed("a")
		n[0].write("/f", pieces...)
		n[0].want(0, pieces...)
		n[0].halt()
		s.stores[1].Destroy()
		n[1].wantRead(pieces...)

		p, err := n[1].Locate(t.Context(), "/f")
		must(t, err)
		all := size(pieces)
		want := []Copy{{2, all, true}, {bucketAt(0), all / 2, true}, {bucketAt(1), all / 2, false}, {bucketAt(2), all / 2, true}}
		if !slices.Equal(p.Copies, want) {
			t.Fatalf("the copies are %v, want %v", p.Copies, want)
		}
	})
}

func TestWithNoBucketInReachAReadFailsSoon(t *testing.T) {
	simulateBuckets(t, func(t *testing.T, s *shelf, n []*node) {
		pieces := noise("a", 1, kib)
		n[0].write("/f", pieces...)
		for _, link := range s.links {
			link.SetFaults(buckettest.Faults{Down: true})
		}
		start := time.Now()
		_, err := n[1].Get(t.Context(), chunk.Sum(pieces[0]))
		if wantError(t, err, ErrOffline); time.Since(start) >= testTimeout {
			t.Fatalf("it took %v", time.Since(start))
		}
	})
}

func TestACheckMendsBucketsFromEachOtherOrFromACache(t *testing.T) {
	simulateBuckets(t, func(_ *testing.T, s *shelf, n []*node) {
		pieces := noise("a", 20, 40*kib)
		n[0].write("/f", pieces...)
		s.wantFindings(n[1])
		middle := func(bytes int) int { return bytes / 2 }
		s.harm(2, middle)
		s.wantFindings(n[1], "/f below policy in 1")
		s.wantFindings(n[1])

		s.harm(0, middle)
		s.harm(2, middle)
		s.wantFindings(n[1], "/f lost in 2")
		s.wantFindings(n[0], "/f below policy in 2")
		s.wantFindings(n[1])
		n[1].wantRead(pieces...)
	})
}

func TestASweepOfBuckets(t *testing.T) {
	simulateBuckets(t, func(t *testing.T, s *shelf, n []*node) {
		needed, garbage, drafted := noise("needed", 40, kib), noise("garbage", 20, 10*kib), noise("drafted", 3, kib)
		n[0].write("/f", needed...)
		n[0].orphan(garbage...)
		n[1].orphan(drafted...)
		work := Work{Need: Need{Recipe: n[1].put(drafted...)}}

		must(t, n[1].Learn(1))
		_, err := n[1].Sweep(t.Context(), n[1].order(work))
		wantError(t, err, errBehind)
		if receipt, err := n[1].Secure(t.Context(), []Need{work.Need}, nil); err != nil || receipt.Collection != 0 {
			t.Fatalf("the catalogue is ahead of the container: %+v, %v", receipt, err)
		}

		s.begin(2)
		if swept := n[1].sweep(work); swept.BucketBlobs != 20 || swept.BucketBytes < size(garbage)*3/2 {
			t.Fatalf("swept %+v", swept)
		}
		n[1].wantRead(needed...)
		n[0].wantRead(drafted...)
	})
}

func TestACheckSavesWhatItHasWithoutWaitingForABucket(t *testing.T) {
	simulateBuckets(t, func(_ *testing.T, s *shelf, n []*node) {
		pieces := noise("a", 4, 40*kib)
		n[0].write("/f", pieces...)
		s.stores[1].Destroy()
		s.wantFindings(n[0])
		s.harm(0, func(bytes int) int { return bytes / 2 })
		s.wantFindings(n[1], "/f unchecked in 1")
		s.wantFindings(n[0], "/f below policy in 1")
		n[1].wantRead(pieces...)
	})
}
