package node

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got the error %v, want one with %q", err, text)
	}
}

// newDisk leaves the ballast little room, so that copies of the disk are cheap.
func newDisk() *disktest.Mem {
	d := disktest.New()
	d.SetCapacity(33 << 20)
	return d
}

func tryOpen(t *testing.T, d disk.FS, name string, token *transport.Token) (*ClusterNode, error) {
	t.Helper()
	listener, err := net.Listen("tcp", anyLoopbackPort)
	must(t, err)
	n, err := Open(t.Context(), Config{Settings: Settings{Name: name}, Disk: d, Listener: listener, Join: token}.Small())
	if err == nil {
		t.Cleanup(func() { must(t, n.tearDown()) })
	}
	return n, err
}

func open(t *testing.T, d disk.FS, name string, token *transport.Token) *ClusterNode {
	t.Helper()
	n, err := tryOpen(t, d, name, token)
	must(t, err)
	return n
}

func invite(t *testing.T, n *ClusterNode, edge bool) *transport.Token {
	t.Helper()
	invitation, err := n.Invite(t.Context(), edge, time.Hour)
	must(t, err)
	token, err := transport.ParseToken(invitation.Token)
	must(t, err)
	return &token
}

// settle waits for a node to see a settled cluster with all of its nodes up.
func settle(t testing.TB, n *ClusterNode) control.Status {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		status, err := n.Status()
		must(t, err)
		done := status.Settled
		for _, m := range status.Nodes {
			done = done && m.Up
		}
		if done {
			return status
		}
		if time.Now().After(deadline) {
			t.Fatalf("the cluster does not settle: %+v", status)
		}
	}
}

// crashesOfOpen starts a node on a new disk and stops it. It returns what a
// power loss or a kill would have left at each sync of that start.
func crashesOfOpen(t *testing.T, name string, token *transport.Token) []*disktest.Mem {
	var mu sync.Mutex
	var crashes []*disktest.Mem
	d, rng := newDisk(), rand.New(rand.NewPCG(1, 2))
	d.OnSync(func() {
		mu.Lock()
		defer mu.Unlock()
		crashes = append(crashes, d.Crash(rng), d.Clone())
	})
	must(t, open(t, d, name, token).tearDown())
	return crashes
}

func TestFoundingCarriesOnAfterACrash(t *testing.T) {
	for _, d := range crashesOfOpen(t, "ash", nil) {
		n := open(t, d, "ash", nil)
		must(t, n.Volume().Refresh(t.Context(), ""))
		if status := settle(t, n); len(status.Nodes) != 1 || status.Containers[0].Leader != "ash" {
			t.Fatalf("the status is %+v", status)
		}
		must(t, n.Close(t.Context()))
	}
}

func TestJoiningCarriesOnAfterACrash(t *testing.T) {
	founder := open(t, newDisk(), "ash", nil)
	token := invite(t, founder, true)
	resumed := 0
	for _, d := range crashesOfOpen(t, "birch", token) {
		who, err := readIdentity(d)
		must(t, err)
		// The token was used by the start that went on after this crash. Without
		// that start's key this is another node, for which it would be unused.
		if who.Stage == unborn {
			continue
		}
		n := open(t, d, "", token)
		if n.id != 2 || n.config.Name != "birch" {
			t.Fatalf("it has joined as node %d, %q", n.id, n.config.Name)
		}
		must(t, n.tearDown())
		resumed++
	}
	if nodes := founder.host.Epoch().Nodes; len(nodes) != 2 || resumed == 0 {
		t.Errorf("after %d resumed joins the nodes are %+v", resumed, nodes)
	}
}

func TestAnAdmittedNodeKeepsItsName(t *testing.T) {
	founder, d := open(t, newDisk(), "ash", nil), newDisk()
	token := invite(t, founder, true)
	_, err := tryOpen(t, d, "ash", token)
	wantError(t, err, "--name")

	// This is the disk of a node that is admitted, and dies before it hears so.
	unaware := d.Clone()
	must(t, open(t, d, "birch", token).tearDown())
	_, err = tryOpen(t, unaware, "cedar", token)
	wantError(t, err, "--name birch --site birch")
	settle(t, open(t, unaware, "birch", token))
}

func TestAMemberThatHasLostItsLogIsRefused(t *testing.T) {
	d := disk.OS(t.TempDir())
	must(t, open(t, d, "ash", nil).Close(t.Context()))
	must(t, d.Rename(logDir, "elsewhere"))
	_, err := tryOpen(t, d, "", nil)
	wantError(t, err, `lost its "log" directory`)
}

func TestAFailedStartLeavesNothingOpen(t *testing.T) {
	for calls := 0; ; calls += 7 {
		d := newDisk()
		d.FailAfter(calls, syscall.EIO)
		n, err := tryOpen(t, d, "ash", nil)
		past := d.FailurePending()
		if err == nil {
			_ = n.tearDown() // the failure may come now
		}
		if d.OpenFiles() != 0 {
			t.Fatalf("after %v, %d files are open", err, d.OpenFiles())
		}
		if past {
			return
		}
	}
}

func TestAStorageErrorFailsTheNode(t *testing.T) {
	d := newDisk()
	n := open(t, d, "ash", nil)
	settle(t, n)
	for n.health.Err() == nil {
		d.FailAfter(0, syscall.EIO)
		if _, err := n.Invite(t.Context(), false, time.Hour); err != nil {
			<-n.Failed()
		}
	}
	if err := n.Close(context.Background()); !errors.Is(err, syscall.EIO) {
		t.Errorf("Close gives %v, want the disk's error", err)
	}
}

func TestQuorumWarnings(t *testing.T) {
	for _, c := range []struct {
		voters, up int
		want       string
	}{
		{0, 0, ""}, {3, 3, ""}, {5, 4, ""},
		{1, 1, "add two core nodes"}, {2, 2, "add a third"},
		{3, 2, "one more failure"}, {5, 3, "one more failure"},
		{2, 1, "no quorum"}, {3, 1, "no quorum"},
	} {
		got := headcount{3, c.voters, c.up}.warning("it", control.Strong)
		if !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("with %d of %d up, the warning is %q, want %q", c.up, c.voters, got, c.want)
		}
	}
}

func TestNames(t *testing.T) {
	for _, name := range []string{"a", "london-2.eu_west", "zürich", "東京", hostName()} {
		must(t, checkNames(name, name))
	}
	for _, name := range []string{"", "a b", "a/b", "-a", "..", "a\x1b", "a\xff", "a\u202e", strings.Repeat("a", 64)} {
		wantError(t, checkNames(name, "site"), "--name")
		wantError(t, checkNames("name", name), "--site")
	}
}

func TestAJoinerForgetsItsWelcome(t *testing.T) {
	d := newDisk()
	must(t, open(t, d, "birch", invite(t, open(t, newDisk(), "ash", nil), true)).tearDown())
	for _, dir := range []string{logDir, stateDir} {
		names, err := d.List(dir)
		must(t, err)
		for _, name := range names {
			must(t, d.Remove(dir+"/"+name))
		}
	}
	_, err := tryOpen(t, d, "", nil)
	wantError(t, err, "must not vote")
}

func TestAReportKeepsTheBusiestCounters(t *testing.T) {
	now, before := map[ident.Container]uint64{}, map[ident.Container]uint64{}
	for id := range ident.Container(3 * maxReportedAccesses) {
		now[id], before[id] = 1000, 1000
	}
	now[100], before[100] = 5, 1
	if kept := busiest(now, before); len(kept) != maxReportedAccesses || kept[100] != 5 {
		t.Errorf("it keeps %v", kept)
	}
}
