package demo

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestALinkDelaysAndACutHoldsBackWithoutLoss(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		l := &link{rtt: 80 * time.Millisecond}
		conn, server := net.Pipe()
		go func() {
			_, _ = io.Copy(server, server)
			_ = server.Close()
		}()
		client := l.lengthen(t.Context(), conn)
		echo := func(want time.Duration) {
			t.Helper()
			start, text := time.Now(), strings.Repeat("0123456789", segmentBytes)
			_, err := io.WriteString(client, text)
			must(t, err)
			got := make([]byte, len(text))
			_, err = io.ReadFull(client, got)
			if must(t, err); string(got) != text || time.Since(start) != want {
				t.Errorf("the echo took %v, want %v; intact: %t", time.Since(start), want, string(got) == text)
			}
		}
		echo(l.rtt)
		l.setCut(true)
		time.AfterFunc(time.Minute, func() { l.setCut(false) })
		echo(time.Minute + l.rtt/2)
		must(t, client.Close())
		time.Sleep(2 * l.rtt) // the bubble fails if that leaves a goroutine
	})
}

func TestNothingIsDialledOverACutOrByName(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		n := newNetwork(t.Context())
		n.links[pairOf(2, 0)].setCut(true)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if _, err := n.dialFrom(2)(ctx, address(0).String()+":0"); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("over a cut: %v", err)
		}
		if _, err := n.dialFrom(2)(ctx, "localhost:0"); err == nil || !strings.Contains(err.Error(), "stays on loopback") {
			t.Errorf("by name: %v", err)
		}
	})
}

func TestCommandsCutAndMendJustWhatTheyName(t *testing.T) {
	d := &demo{Config: Config{Out: io.Discard}, network: newNetwork(t.Context())}
	for _, step := range []struct {
		command, refusal string
		cut              int
	}{
		{"cut tokyo london", "", 1},
		{"cut laptop", "", 4},
		{"mend tokyo", "", 2},
		{"cut", "not a command", 2},
		{"cut tokyo paris", `no node "paris"`, 2},
		{"cut tokyo tokyo", "two different", 2},
		{"ls -l", "another terminal", 2},
		{" ", "", 2},
		{"mend laptop london", "", 1},
		{"mend", "", 0},
	} {
		err, cut := d.obey(t.Context(), strings.Fields(step.command)), 0
		for _, l := range d.network.links {
			if l.whenMended() != nil {
				cut++
			}
		}
		if cut != step.cut || (err == nil) != (step.refusal == "") || err != nil && !strings.Contains(err.Error(), step.refusal) {
			t.Errorf("%q left %d links cut, want %d; error %v, want %q", step.command, cut, step.cut, err, step.refusal)
		}
	}
}

func TestOnlyADeadDemoIsSwept(t *testing.T) {
	parent := t.TempDir()
	t.Setenv("TMPDIR", parent)
	running, err := newScratch()
	must(t, err)
	dead, err := newScratch()
	must(t, err)
	must(t, dead.lock.Close())
	unmarked, misnamed := filepath.Join(parent, scratchPrefix+"notes"), filepath.Join(parent, "other")
	must(t, errors.Join(os.Mkdir(unmarked, 0o700), os.Mkdir(misnamed, 0o700), os.WriteFile(filepath.Join(misnamed, markName), nil, 0o600)))
	must(t, os.Symlink(misnamed, filepath.Join(parent, scratchPrefix+"link")))

	next, err := newScratch()
	must(t, err)
	must(t, next.remove())
	for path, want := range map[string]bool{running.dir: true, unmarked: true, filepath.Join(misnamed, markName): true, dead.dir: false, next.dir: false} {
		if _, err := os.Stat(path); (err == nil) != want {
			t.Errorf("%s: exists is %t", path, !want)
		}
	}
	must(t, running.remove())
}
