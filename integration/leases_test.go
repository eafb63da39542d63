package integration

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
)

var longWriteMiB = flag.Int("long-write-mib", 48, "the least that TestARecallDuringALongWrite writes")

// lease leaves a node with the write lease on a new directory.
func lease(t *testing.T, n *node, dir string) {
	t.Helper()
	must(t, os.Mkdir(n.path(dir), 0o755))
	n.ctl("sync")
	writeFile(t, n.path(dir, "first"), []byte("first"))
	n.ctl("sync")
}

// others returns the running nodes but one.
func (c *cluster) others(n *node) []*node {
	return slices.DeleteFunc(c.running(), func(other *node) bool { return other == n })
}

func signalAll(nodes []*node, signal syscall.Signal) {
	for _, n := range nodes {
		n.signal(signal)
	}
}

func TestAHolderIsKilledWhileDirty(t *testing.T) {
	t.Parallel()
	c := threeVoters(t)
	holder, other := c.nodes[2], c.nodes[0]
	lease(t, holder, "d")

	signalAll(c.others(holder), syscall.SIGSTOP)
	writeFile(t, holder.path("d", "accepted"), noise(1, 100_000)) // which needs nobody else
	holder.kill()
	signalAll(c.running(), syscall.SIGCONT)

	writeFile(t, other.path("d", "meanwhile"), []byte("meanwhile"))
	holder.start()
	holder.ctl("sync")
	for _, n := range c.nodes {
		wantFile(t, n.path("d", "accepted"), noise(1, 100_000))
		wantFile(t, n.path("d", "meanwhile"), []byte("meanwhile"))
	}
}

// wire carries connections to an address, except while it is cut.
type wire struct {
	addr string
	cut  sync.RWMutex
}

func newWire(t *testing.T, to string) *wire {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	w := &wire{addr: listener.Addr().String()}
	carry := func(to, from net.Conn) {
		_, _ = io.Copy(gated{to, w}, from) // either end may hang up
		_ = errors.Join(to.Close(), from.Close())
	}
	go func() {
		for {
			in, err := listener.Accept()
			if err != nil {
				return
			}
			if out, err := net.Dial("tcp", to); err != nil {
				_ = in.Close()
			} else {
				go carry(in, out)
				go carry(out, in)
			}
		}
	}()
	return w
}

type gated struct {
	to io.Writer
	w  *wire
}

func (g gated) Write(p []byte) (int, error) {
	g.w.cut.RLock()
	g.w.cut.RUnlock() //nolint:staticcheck // waiting for the lock is the point
	return g.to.Write(p)
}

// wired returns the flags of a node that others reach through a wire.
func wired(t *testing.T, host string) (*wire, []string) {
	// The address is the test's own, so nobody takes the port before the node does.
	listener, err := net.Listen("tcp", host+":0")
	must(t, err)
	must(t, listener.Close())
	w := newWire(t, listener.Addr().String())
	return w, []string{"--listen", listener.Addr().String(), "--advertise", w.addr}
}

func TestAHolderIsCutOffWhileDirty(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	toCore, coreFlags := wired(t, "127.0.77.1")
	toHolder, holderFlags := wired(t, "127.0.77.2")
	core, holder := c.add(coreFlags...), c.addEdge(append(holderFlags, "--consistency", "strong")...)
	lease(t, holder, "d")

	toCore.cut.Lock()
	toHolder.cut.Lock()
	writeFile(t, holder.path("d", "accepted"), []byte("accepted"))
	writeFile(t, core.path("d", "first"), []byte("changed"))
	toCore.cut.Unlock()
	toHolder.cut.Unlock()

	wantFile(t, holder.path("d", "first"), []byte("changed"))
	holder.ctl("sync")
	wantFile(t, core.path("d", "accepted"), []byte("accepted"))
}

func TestAStoppedReaderDoesNotStopAWriter(t *testing.T) {
	t.Parallel()
	c := threeVoters(t)
	writer, reader := c.nodes[0], c.nodes[1]
	lease(t, writer, "d")
	for range 2 {
		wantFile(t, reader.path("d", "first"), []byte("first"))
	}
	reader.signal(syscall.SIGSTOP)
	writeFile(t, writer.path("d", "first"), []byte("changed"))
	reader.signal(syscall.SIGCONT)
	wantFile(t, reader.path("d", "first"), []byte("changed"))
}

func TestTheLeaderIsLostDuringARecall(t *testing.T) {
	t.Parallel()
	c := threeVoters(t)
	leader := c.leader()
	holder, reader := c.others(leader)[0], c.others(leader)[1]
	lease(t, holder, "d")
	writeFile(t, holder.path("d", "accepted"), []byte("accepted"))

	holder.signal(syscall.SIGSTOP)
	done := make(chan struct{})
	go func() {
		defer close(done)
		if data, err := os.ReadFile(reader.path("d", "accepted")); err != nil || string(data) != "accepted" {
			t.Errorf("read %q, %v", data, err)
		}
	}()
	reader.status() // by now the recall is under way
	leader.kill()
	holder.signal(syscall.SIGCONT)
	<-done
}

func TestNodesRecallFromEachOther(t *testing.T) {
	t.Parallel()
	c := threeVoters(t)
	for round := range 3 {
		dirs := []string{fmt.Sprint("a", round), fmt.Sprint("b", round)}
		for i, dir := range dirs {
			lease(t, c.nodes[i], dir)
		}
		errs := make(chan error)
		for i, n := range c.nodes[:2] {
			go func() { errs <- os.Rename(n.path(dirs[i], "first"), n.path(dirs[1-i], "moved")) }()
		}
		must(t, errors.Join(<-errs, <-errs))
		for _, dir := range dirs {
			if got := names(t, c.nodes[2].path(dir)); !slices.Equal(got, []string{"moved"}) {
				t.Errorf("%s holds %q", dir, got)
			}
		}
	}
}

// The write goes on until the other node is done, so the test ends only if a
// recall does not wait for an open file.
func TestARecallDuringALongWrite(t *testing.T) {
	c := threeVoters(t)
	writer, other := c.nodes[0], c.nodes[1]
	lease(t, writer, "d")
	f, block := openFile(t, writer.path("d", "long"), os.O_WRONLY|os.O_CREATE), noise(1, mib)
	stamped := func(i int) []byte { // no two blobs are alike
		for at := 0; at < mib; at += mib / 4 {
			copy(block[at:], fmt.Sprintf("%08d", i))
		}
		return block
	}
	recalled, blocks := make(chan error, 1), 0
	for ; blocks < *longWriteMiB || len(recalled) == 0; blocks++ {
		if pwrite(t, f, stamped(blocks), int64(blocks)*mib); blocks == *longWriteMiB/2 {
			go func() { recalled <- os.WriteFile(other.path("d", "other"), nil, 0o644) }()
		}
	}
	must(t, errors.Join(<-recalled, f.Close()))

	f, got := openFile(t, other.path("d", "long"), os.O_RDONLY), make([]byte, mib)
	for i := range blocks {
		if _, err := io.ReadFull(f, got); err != nil || !slices.Equal(got, stamped(i)) {
			t.Fatalf("block %d of %d is wrong: %v", i, blocks, err)
		}
	}
}

func TestSyncCloseOutlastsItsNode(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	core, edge := c.add(), c.addEdge("--sync-close")
	lease(t, edge, "d")
	writeFile(t, edge.path("d", "f"), []byte("committed"))
	edge.kill()
	wantFile(t, core.path("d", "f"), []byte("committed"))
}
