package replication

import (
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
)

const testLimit = 16 * kib

func (n *node) limit(upload, download int64) {
	n.halt()
	n.uploadLimit, n.downloadLimit = upload, download
	n.start()
	settle()
}

// wantPace checks, on the simulated clock, that bytes move at the limit.
func wantPace(t *testing.T, bytes int64, move func()) {
	t.Helper()
	start := time.Now()
	move()
	got, want := time.Since(start), time.Duration(bytes)*time.Second/testLimit
	if got < want*3/4 || got > want*5/4 {
		t.Fatalf("%d bytes took %v, want about %v", bytes, got, want)
	}
}

// Each of these blobs takes longer than a call may wait without progress.
func eitherEndLimited(t *testing.T, test func(t *testing.T, from, to *node, piece []byte), sender int) {
	for name, limit := range map[string]func(from, to *node){
		"upload":   func(from, _ *node) { from.limit(testLimit, 0) },
		"download": func(_, to *node) { to.limit(0, testLimit) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 1, 1, func(t *testing.T, _ *cluster, n []*node) {
				limit(n[sender], n[1-sender])
				test(t, n[sender], n[1-sender], noise("a", 1, 320*kib)[0])
			})
		})
	}
}

func TestALimitedReadIsSlowAndSucceeds(t *testing.T) {
	eitherEndLimited(t, func(t *testing.T, holder, reader *node, piece []byte) {
		holder.write("/a", piece)
		var early int64
		before := reader.port.receivedBytes.Load()
		measured := make(chan struct{})
		time.AfterFunc(time.Second, func() {
			early = reader.port.receivedBytes.Load() - before
			close(measured)
		})
		wantTraffic(t, reader.traffic(func() {
			wantPace(t, int64(len(piece)), func() { reader.wantRead(piece) })
		}), int64(len(piece)))
		if <-measured; early > testLimit+3*maxMessageBytes {
			t.Fatalf("%d bytes came in the first second", early)
		}
	}, 0)
}

func TestALimitedWriteShowsProgress(t *testing.T) {
	eitherEndLimited(t, func(t *testing.T, writer, holder *node, piece []byte) {
		last, longest := time.Now(), time.Duration(0)
		progress := func() { last, longest = time.Now(), max(longest, time.Since(last)) }
		wantPace(t, int64(len(piece)), func() {
			r := writer.put(piece)
			last = time.Now() // Put may have held the writer back
			_, err := writer.Secure(t.Context(), []Need{{Recipe: r}}, progress)
			must(t, err)
		})
		if longest > testTimeout/4 {
			t.Fatalf("there was no progress for %v", longest)
		}
		holder.wantDurable(blobstore.Held, piece)
	}, 1)
}

func TestALimitHoldsAWriterOfSmallFilesBack(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, _ *cluster, n []*node) {
		n[1].limit(testLimit, 0)
		r := n[1].put(noise("a", 30, 10*kib)...)
		start := time.Now()
		wantHolders(t, n[1], r, 1)
		if waited := time.Since(start); waited > (maxBacklogSeconds+1)*time.Second {
			t.Fatalf("the writer had run %v ahead", waited)
		}
	})
}

func TestALimitedReadGivesUpOnAHolderThatFallsSilent(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, _ *cluster, n []*node) {
		piece := noise("a", 1, 320*kib)[0]
		n[0].limit(testLimit, 0)
		blob, err := n[0].Put(t.Context(), piece)
		must(t, err)
		time.AfterFunc(time.Second, func() { n[0].port.silent.Store(true) })
		_, err = n[1].Get(t.Context(), blob)
		wantError(t, err, ErrUnreachable)
	})
}
