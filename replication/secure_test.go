package replication

import (
	"bytes"
	"context"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
)

func wantHolders(t *testing.T, n *node, r chunk.Recipe, want ...ident.Node) {
	t.Helper()
	if got, err := n.secure(r); err != nil || !slices.Equal(got, want) {
		t.Fatalf("secured on %v with error %v, want %v", got, err, want)
	}
}

func TestSecureLeavesDurableCopiesOnAMajority(t *testing.T) {
	simulate(t, 3, 1, func(t *testing.T, _ *cluster, n []*node) {
		for seed, writer := range map[string]*node{"voter": n[0], "other": n[3]} {
			pieces := mixed(seed)
			holders, err := writer.secure(writer.put(pieces...))
			if err != nil || len(holders) != 2 || holders[1] > 3 {
				t.Fatalf("secured on %v with error %v", holders, err)
			}
			for _, id := range holders {
				n[id-1].wantDurable(blobstore.Held, pieces...)
			}
		}
	})
}

func TestSecureOnAClusterOfOne(t *testing.T) {
	simulate(t, 1, 0, func(t *testing.T, _ *cluster, n []*node) {
		pieces := mixed("a")
		wantHolders(t, n[0], n[0].put(pieces...), 1)
		n[0].wantDurable(blobstore.Held, pieces...)
	})
}

func TestAReceiptCoversACopyThatWasOnlyCached(t *testing.T) {
	simulate(t, 2, 0, func(t *testing.T, _ *cluster, n []*node) {
		piece := noise("a", 1, 200*kib)[0]
		_, err := n[1].store.Put(piece, 0)
		must(t, err)
		wantTraffic(t, n[1].traffic(func() { wantHolders(t, n[0], n[0].put(piece), 1, 2) }), 0)
		n[1].wantDurable(blobstore.Held, piece)
	})
}

func TestNoReceiptForARottenCopy(t *testing.T) {
	for name, bytes := range map[string]int{"small": kib, "large": chunk.MinBytes} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 2, 0, func(t *testing.T, _ *cluster, n []*node) {
				piece := noise("a", 1, bytes)[0]
				n[0].write("/a", piece)
				settle()
				n[1].rot(piece)
				wantHolders(t, n[0], n[0].put(piece), 1, 2)
				n[1].wantDurable(blobstore.Held, piece)
			})
		})
	}
}

func TestAnEarlyReceiptServesOnce(t *testing.T) {
	simulate(t, 2, 0, func(t *testing.T, _ *cluster, n []*node) {
		piece := noise("a", 1, chunk.MinBytes)[0]
		r := n[0].put(piece)
		settle()
		n[1].wantDurable(blobstore.Held, piece)
		if bytes := n[1].traffic(func() { wantHolders(t, n[0], r, 1, 2) }); bytes > 0 {
			t.Fatalf("%d bytes travelled for a blob that had a receipt", bytes)
		}
		n[1].rot(piece)
		wantHolders(t, n[0], r, 1, 2)
		n[1].wantDurable(blobstore.Held, piece)
	})
}

func TestWritersShareAHoldersMemory(t *testing.T) {
	simulate(t, 1, 4, func(t *testing.T, _ *cluster, n []*node) {
		rooms := func(writers ...*node) (sum int) {
			for range 2 { // the first to write hears of the others next time
				sum = 0
				for _, writer := range writers {
					wantHolders(t, writer, writer.put([]byte("a")), 1)
					d := writer.peer(1).sender
					d.mu.Lock()
					sum += d.room()
					d.mu.Unlock()
				}
			}
			return sum
		}
		if sum := rooms(n[1:]...); sum != maxKeeps {
			t.Fatalf("four writers may make %d calls at once", sum)
		}
		time.Sleep(2 * forgetShareAfter)
		if alone := rooms(n[1]); alone != maxRequests {
			t.Fatalf("one writer may make %d calls at once", alone)
		}
	})
}

func TestNoReceiptFromADiskThatCannotSync(t *testing.T) {
	simulate(t, 2, 0, func(t *testing.T, _ *cluster, n []*node) {
		n[1].disk.OnSync(func() { n[1].disk.FailAfter(0, syscall.EIO) })
		_, err := n[0].secure(n[0].put([]byte("a")))
		wantError(t, err, context.DeadlineExceeded)
	})
}

func TestSecureDoesNotWaitForAMinority(t *testing.T) {
	for name, fault := range map[string]func(*node){
		"dead":   (*node).halt,
		"silent": func(n *node) { n.port.silent.Store(true) },
		"full":   func(n *node) { n.disk.SetCapacity(mib) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 3, 0, func(t *testing.T, _ *cluster, n []*node) {
				fault(n[1])
				start := time.Now()
				wantHolders(t, n[0], n[0].put(mixed("a")...), 1, 3)
				if waited := time.Since(start); waited > 0 {
					t.Fatalf("the simulated clock had to advance by %v", waited)
				}
			})
		})
	}
}

func TestSecureWaitsForAMajority(t *testing.T) {
	simulate(t, 3, 0, func(t *testing.T, _ *cluster, n []*node) {
		n[1].halt()
		n[2].halt()
		pieces := mixed("a")
		r := n[0].put(pieces...)
		_, err := n[0].secure(r)
		wantError(t, err, context.DeadlineExceeded)

		secured, steps := make(chan error), 0
		go func() {
			_, err := n[0].Secure(t.Context(), []Need{{Recipe: r}}, func() { steps++ })
			secured <- err
		}()
		settle()
		n[2].start()
		must(t, <-secured)
		n[2].wantDurable(blobstore.Held, pieces...)
		if steps == 0 {
			t.Fatal("no progress was reported")
		}
	})
}

func TestSecureCountsOnlyThePresentVoters(t *testing.T) {
	simulate(t, 3, 0, func(t *testing.T, c *cluster, n []*node) {
		c.setMembers(2, 3)
		n[1].halt()
		r := n[0].put(mixed("a")...)
		_, err := n[0].secure(r)
		wantError(t, err, context.DeadlineExceeded)
		time.AfterFunc(time.Second, func() { c.setMembers(3, 3) })
		wantHolders(t, n[0], r, 1, 3)
	})
}

func TestAReceiptOutlastsAChangeOfVoters(t *testing.T) {
	simulate(t, 3, 1, func(t *testing.T, c *cluster, n []*node) {
		c.setMembers(2, 2)
		n[1].halt()
		time.AfterFunc(time.Second, func() {
			n[0].halt() // so it cannot be asked again
			c.setMembers(3, 3)
		})
		wantHolders(t, n[3], n[3].put(mixed("a")...), 1, 3)
	})
}

func TestOnlyMissingBlobsTravel(t *testing.T) {
	simulate(t, 3, 0, func(t *testing.T, _ *cluster, n []*node) {
		old, added := append(mixed("old"), noise("many", 100, 4*kib)...), mixed("added")
		write := func(writer *node, name string, pieces [][]byte) func() {
			return func() {
				writer.write(name, pieces...)
				settle()
			}
		}
		wantTraffic(t, n[2].traffic(write(n[0], "/a", old)), size(old))
		wantTraffic(t, n[2].traffic(write(n[0], "/b", old)), 0)
		wantTraffic(t, n[2].traffic(write(n[1], "/c", slices.Concat(added, old))), size(added))
	})
}

func TestBlobsTravelCompressed(t *testing.T) {
	simulate(t, 1, 2, func(t *testing.T, _ *cluster, n []*node) {
		piece := bytes.Repeat([]byte("all work and no play "), mib/21)
		wantTraffic(t, n[0].traffic(func() { n[1].write("/a", piece) }), 0)
		wantTraffic(t, n[2].traffic(func() { n[2].wantRead(piece) }), 0)
	})
}

func TestLargeBlobsLeaveBeforeSecure(t *testing.T) {
	simulate(t, 2, 0, func(_ *testing.T, _ *cluster, n []*node) {
		large, small := noise("large", 1, chunk.MinBytes)[0], []byte("small")
		n[0].put(large, small)
		settle()
		n[1].want(blobstore.Held, large)
		n[1].wantAbsent(small)
	})
}

func TestPutWaitsOnlyForALaggingMajority(t *testing.T) {
	simulate(t, 3, 0, func(t *testing.T, _ *cluster, n []*node) {
		lag := func(behind *node, bytes int64) {
			d := n[0].peer(behind.id).sender
			d.mu.Lock()
			defer d.mu.Unlock()
			d.pendingBytes += bytes
		}
		wantWait := func(seed string, want bool) {
			t.Helper()
			start := time.Now()
			n[0].put(noise(seed, 1, chunk.MinBytes)...)
			if waited := time.Since(start) > 0; waited != want {
				t.Fatalf("%s: waited is %t", seed, waited)
			}
		}
		lag(n[1], 2*maxBacklogBytes)
		wantWait("a minority lags", false)
		lag(n[2], 2*maxBacklogBytes)
		wantWait("a majority lags", true)
		n[1].halt()
		n[2].halt()
		settle()
		wantWait("a majority is down", false)
	})
}

func TestSecurePassesOnBlobsThatItLacks(t *testing.T) {
	simulate(t, 3, 1, func(t *testing.T, _ *cluster, n []*node) {
		pieces := mixed("a")
		n[1].halt()
		n[2].halt()
		r := n[0].put(pieces...)
		settle()
		n[2].start()
		wantHolders(t, n[3], r, 1, 3)
		n[2].wantDurable(blobstore.Held, pieces...)
	})
}

func TestSecureReportsALostBlob(t *testing.T) {
	for name, voters := range map[string]int{"alone": 1, "of three": 3} {
		t.Run(name, func(t *testing.T) {
			simulate(t, voters, 1, func(t *testing.T, _ *cluster, n []*node) {
				piece := noise("a", 1, kib)[0]
				r := n[voters].put(piece)
				n[voters].rot(piece)
				_, err := n[voters].secure(r)
				wantError(t, err, ErrLost)
				_, err = n[0].secure(r)
				wantError(t, err, ErrLost)
			})
		})
	}
}

func TestFullDisksDenyAMajority(t *testing.T) {
	simulate(t, 3, 0, func(t *testing.T, _ *cluster, n []*node) {
		n[1].disk.SetCapacity(mib)
		n[2].disk.SetCapacity(mib)
		r := n[0].put(mixed("a")...)
		_, err := n[0].secure(r)
		wantError(t, err, syscall.ENOSPC)
		_, err = n[1].Put(t.Context(), []byte("b"))
		wantError(t, err, syscall.ENOSPC)
		n[2].disk.SetCapacity(1 << 30)
		wantHolders(t, n[0], r, 1, 3)
	})
}

func TestUnsentBlobsStayUntilSecuredOrReleased(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, _ *cluster, n []*node) {
		edge, sent, orphans := n[1], mixed("sent"), noise("orphans", 2, kib)
		r := edge.put(sent...)
		edge.put(orphans...)
		edge.want(blobstore.Unsent, sent...)
		wantHolders(t, edge, r, 1)
		edge.want(0, sent...)
		edge.want(blobstore.Unsent, orphans...)
		must(t, edge.ReleaseUnsent())
		edge.want(0, orphans...)
	})
}

func TestReclaim(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, _ *cluster, n []*node) {
		edge, pieces := n[1], mixed("synced")
		synced := edge.put(pieces...)
		must(t, edge.Sync())
		must(t, edge.ReleaseUnsent())
		flat, tree := edge.put(pieces[0], []byte("unsynced")), edge.put(noise("unsynced", 40, kib)...)
		edge.cutPower()
		edge.start()
		for i, r := range []chunk.Recipe{flat, tree, synced} {
			if complete, err := edge.Reclaim(t.Context(), r, chunk.Recipe{}); err != nil || complete != (i == 2) {
				t.Fatalf("recipe %d: complete is %t, with error %v", i, complete, err)
			}
		}
		edge.want(blobstore.Unsent, pieces...)
	})
}
