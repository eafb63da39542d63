package integration

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/fstest"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/client"
)

// forwarder keeps one address for a node whose port changes with each start.
type forwarder struct {
	net.Listener
	to      atomic.Pointer[string] // nil while the node is down
	refused atomic.Int64
}

func newForwarder(t *testing.T) *forwarder {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	f := &forwarder{Listener: listener}
	go func() {
		for conn, err := f.Accept(); err == nil; conn, err = f.Accept() {
			go f.forward(conn)
		}
	}()
	return f
}

func (f *forwarder) forward(near net.Conn) {
	defer near.Close()
	to := f.to.Load()
	if to == nil {
		f.refused.Add(1)
		return
	}
	far, err := net.Dial("tcp", *to)
	if err != nil {
		return
	}
	go func() {
		defer far.Close()
		_, _ = io.Copy(far, near)
	}()
	_, _ = io.Copy(near, far)
}

func TestSensorLosesAndRepeatsNoReading(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	n, front := c.add("--api", "127.0.0.1:0"), newForwarder(t)
	front.to.Store(new(n.member().API))
	token := n.issue("--prefix", "/sensors", "--rights", "append").Text
	program, dir := filepath.Join(c.dir, "sensor"), filepath.Join(c.dir, "journal")
	if out, err := exec.Command("go", slices.Concat([]string{"build", "-o", program}, buildFlags, []string{"../examples/sensor"})...).CombinedOutput(); err != nil {
		t.Fatalf("building the sensor: %v\n%s", err, out)
	}

	start := func(flags ...string) *process {
		cmd := exec.Command(program, append([]string{"-dir", dir, "-path", "/sensors/load", "-address", front.Addr().String(), "-every", "20ms"}, flags...)...)
		cmd.Env, cmd.Stderr, cmd.SysProcAttr = []string{"FLUIDFS_TOKEN=" + token, "GORACE=atexit_sleep_ms=0"}, t.Output(), &syscall.SysProcAttr{}
		sensor, err := startProcess(cmd)
		must(t, err)
		t.Cleanup(func() { _ = cmd.Process.Kill(); <-sensor.exited })
		return sensor
	}
	kill := func(sensor *process) {
		must(t, sensor.cmd.Process.Kill())
		<-sensor.exited
	}
	lines := func(path string) int {
		text, _ := os.ReadFile(path) // it is not there at first
		return bytes.Count(text, []byte("\n"))
	}
	grows := func(path string) {
		before := lines(path)
		eventually(t, path+" grows", func() bool { return lines(path) >= before+3 })
	}
	journal, delivered := filepath.Join(dir, "readings"), n.path("sensors", "load")

	// It is killed at work, and then its node is; it is killed again in the outage.
	sensor := start()
	grows(delivered)
	kill(sensor)
	sensor = start()
	grows(delivered)
	front.to.Store(nil)
	n.kill()
	grows(journal)
	kill(sensor)
	torn := openFile(t, journal, os.O_WRONLY|os.O_APPEND)
	_, err := torn.WriteString("half a reading")
	must(t, err)

	total, refused := lines(journal)+10, front.refused.Load()
	sensor = start("-count", strconv.Itoa(total))
	eventually(t, "the sensor has all its readings, and cannot send them", func() bool {
		return lines(journal) == total && front.refused.Load() > refused
	})
	n.start()
	front.to.Store(new(n.member().API))
	eventually(t, "the sensor is done", sensor.hasExited)

	// Now the last batch has surely arrived, and a sensor that starts cannot know.
	again := start("-count", strconv.Itoa(total))
	eventually(t, "the sensor is done again", again.hasExited)
	if !sensor.cmd.ProcessState.Success() || !again.cmd.ProcessState.Success() {
		t.Fatalf("the sensor ended with %v, and then with %v", sensor.cmd.ProcessState, again.cmd.ProcessState)
	}
	text, err := os.ReadFile(journal)
	must(t, err)
	wantFile(t, delivered, text)
	for i, line := range slices.Collect(strings.Lines(string(text))) {
		if !strings.HasPrefix(line, fmt.Sprint(i+1, " ")) || i >= total {
			t.Fatalf("line %d of %d is %q", i+1, total, line)
		}
	}
}

func TestClientOfARealCluster(t *testing.T) {
	t.Parallel()
	c := threeVoters(t, "--api", "127.0.0.1:0")
	n := c.nodes[0]
	token := n.issue("--prefix", "/", "--rights", "read,write").Text
	ctx, cancel := context.WithTimeout(t.Context(), 3*patience)
	defer cancel()
	dial := func(nodes ...*node) *client.Client {
		config := client.Config{Token: token, Patience: patience}
		for _, n := range nodes {
			config.Addrs = append(config.Addrs, n.member().API)
		}
		connection, err := client.New(config)
		must(t, err)
		t.Cleanup(func() { must(t, connection.Close()) })
		return connection
	}

	// fluidctl needs only the token, and writes into the tree that mounts show.
	stranger := &node{t: t, name: "a machine with no node", data: filepath.Join(c.dir, "none"), logFile: n.logFile, env: []string{"FLUIDFS_TOKEN=" + token}}
	big, local := noise(1, mib+100), filepath.Join(c.dir, "big")
	writeFile(t, local, big)
	stranger.ctl("put", local, "/tree/")
	wantFile(t, c.nodes[1].path("tree", "big"), big)
	stranger.ctl("rm", "/tree/big")
	must(t, os.Mkdir(n.path("tree", "dir"), 0o755))
	writeFile(t, n.path("tree", "dir", "small"), []byte("from a mount"))
	wantText(t, stranger.ctl("get", "--address", c.nodes[2].member().API, "/tree/dir/small"), "from a mount")
	wantAbsent(t, stranger.data)
	must(t, fstest.TestFS(dial(n).FS(ctx, "/tree"), "dir/small"))

	// A write to one container is followed by one to another, through another node.
	n.ctl("container", "create", n.path("a"))
	n.ctl("container", "create", n.path("b"))
	c.settle()
	const rounds = 20
	var group errgroup.Group
	writers := []*client.Client{dial(c.nodes[0]), dial(c.nodes[1])}
	group.Go(func() error {
		for i := range 2 * rounds {
			if _, err := writers[i%2].Append(ctx, []string{"/a/cause", "/b/effect"}[i%2], []byte{0}); err != nil {
				return err
			}
		}
		return nil
	})
	for _, consistency := range []client.Consistency{client.Causal, client.Strong} {
		session, err := dial(c.nodes...).Session(client.SLA{{Consistency: consistency, Utility: 1}})
		must(t, err)
		group.Go(func() error {
			for seen := 0; seen < rounds; {
				effect, _, effectErr := session.Get(ctx, "/b/effect")
				cause, _, causeErr := session.Get(ctx, "/a/cause")
				if len(cause) < len(effect) || len(effect) < seen || ctx.Err() != nil {
					return fmt.Errorf("%v: after %d effects read %d (%w), and then %d causes (%w)", consistency, seen, len(effect), effectErr, len(cause), causeErr)
				}
				seen = len(effect)
			}
			return nil
		})
	}
	must(t, group.Wait())

	// The node that a client writes through, and that leads, dies under it.
	leader := c.leader()
	survivors := slices.DeleteFunc(slices.Clone(c.nodes), func(n *node) bool { return n == leader })
	writer, written := dial(leader, survivors[0], survivors[1]), make(chan struct{}, rounds)
	var want []byte
	group.Go(func() error {
		defer close(written)
		for i := range rounds {
			want = append(want, byte(i))
			if _, err := writer.Append(ctx, "/log", []byte{byte(i)}); err != nil {
				return err
			}
			written <- struct{}{}
		}
		return nil
	})
	<-written
	leader.kill()
	must(t, group.Wait())
	wantFile(t, survivors[1].path("log"), want)
}
