package integration

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
)

// node is one fluidfs daemon, across its restarts. A test may change the
// fields above daemon while it is not running.
type node struct {
	t       testing.TB
	name    string
	mount   string // empty for fluidfs serve
	data    string
	logFile string
	flags   []string            // given at every start
	env     []string            // for fluidfs and fluidctl
	user    *syscall.Credential // nil for the test's own
	host    *host               // nil for the test's own network

	daemon *process // nil while it is not running
}

// path returns a path in the node's mount.
func (n *node) path(names ...string) string {
	return filepath.Join(append([]string{n.mount}, names...)...)
}

// start runs the daemon, with flags for this once, and waits until it is ready.
func (n *node) start(flags ...string) {
	n.t.Helper()
	must(n.t, n.tryStart(flags...))
}

func (n *node) tryStart(flags ...string) (err error) {
	n.t.Helper()
	logged := len(n.log())
	n.launch(flags...)
	eventually(n.t, n.name+" is ready", func() bool {
		if n.daemon.hasExited() {
			err = fmt.Errorf("%s exited with status %d instead of starting", n.name, n.wait())
		}
		return err != nil || strings.Contains(n.log()[logged:], "msg=ready")
	})
	return err
}

// refuses runs a daemon that must fail to start, and returns what it says.
func (n *node) refuses(flags ...string) string {
	n.t.Helper()
	logged := len(n.log())
	n.launch(flags...)
	eventually(n.t, n.name+" gives up", func() bool {
		if strings.Contains(n.log()[logged:], "msg=ready") {
			n.t.Fatalf("%s started, and should have refused to", n.name)
		}
		return n.daemon.hasExited()
	})
	if status := n.wait(); status != 1 {
		n.t.Fatalf("%s exited with status %d, want 1", n.name, status)
	}
	return n.log()[logged:]
}

// launch runs the daemon, and waits for nothing.
func (n *node) launch(flags ...string) {
	n.t.Helper()
	verb := []string{"mount", n.mount}
	if n.mount == "" {
		verb = []string{"serve"}
	}
	log, err := os.OpenFile(n.logFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(n.t, err)
	defer log.Close()
	cmd := n.command(context.Background(), "fluidfs", slices.Concat(verb, n.flags, flags))
	cmd.Stdout, cmd.Stderr = log, log
	n.daemon, err = n.host.startProcess(cmd)
	must(n.t, err)
}

// stop sends SIGTERM, and checks that the daemon unmounts and exits with 0.
func (n *node) stop() {
	n.t.Helper()
	n.signal(syscall.SIGTERM)
	if status := n.wait(); status != 0 || isMounted(n.t, n.mount) {
		n.t.Fatalf("after SIGTERM %s exited with status %d; still mounted: %v", n.name, status, isMounted(n.t, n.mount))
	}
}

// kill is kill -9. It leaves the dead mount in place.
func (n *node) kill() {
	n.t.Helper()
	_ = n.daemon.cmd.Process.Kill() // it may have exited
	n.wait()
}

func (n *node) signal(signal syscall.Signal) {
	n.t.Helper()
	must(n.t, n.daemon.cmd.Process.Signal(signal))
}

// wait returns the daemon's exit status.
func (n *node) wait() int {
	n.t.Helper()
	eventually(n.t, n.name+" exits", n.daemon.hasExited)
	status := n.daemon.cmd.ProcessState.ExitCode()
	n.daemon = nil
	return status
}

// log returns what the daemon has printed, in all its runs.
func (n *node) log() string {
	text, _ := os.ReadFile(n.logFile) // there is none before the first
	return string(text)
}

// ctl runs fluidctl, which must succeed, and returns its standard output.
func (n *node) ctl(args ...string) string {
	n.t.Helper()
	stdout, stderr, err := n.tryCtl(args...)
	if err != nil {
		n.t.Fatalf("fluidctl %q on %s: %v\n%s", args, n.name, err, stderr)
	}
	return stdout
}

// ctlRefuses runs fluidctl, which must fail, and returns what it says.
func (n *node) ctlRefuses(args ...string) string {
	n.t.Helper()
	stdout, stderr, err := n.tryCtl(args...)
	if fmt.Sprint(err) != "exit status 1" || stdout != "" {
		n.t.Fatalf("fluidctl %q on %s should have refused, but gave %v\n%s%s", args, n.name, err, stdout, stderr)
	}
	return stderr
}

func (n *node) tryCtl(args ...string) (stdout, stderr string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var out, complaints strings.Builder
	cmd := n.command(ctx, "fluidctl", args)
	cmd.Stdout, cmd.Stderr = &out, &complaints
	err = cmd.Run()
	return out.String(), complaints.String(), err
}

func ctlJSON[Result any](n *node, args ...string) (result Result) {
	n.t.Helper()
	must(n.t, json.Unmarshal([]byte(n.ctl(append(args, "--json")...)), &result))
	return result
}

// ask makes a call that fluidctl would. Tests poll, and a process costs far more.
func ask[Result any](n *node, call func(*control.Client, context.Context) (Result, error)) Result {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	result, err := call(control.NewClient(n.data), ctx)
	if err != nil {
		n.t.Fatalf("asking %s: %v", n.name, err)
	}
	return result
}

func (n *node) status() control.Status {
	n.t.Helper()
	return ask(n, (*control.Client).Status)
}

// placement is fluidctl status PATH, for a path in the node's mount.
func (n *node) placement(names ...string) control.Placement {
	n.t.Helper()
	return ask(n, func(c *control.Client, ctx context.Context) (control.Placement, error) {
		return c.Locate(ctx, n.path(names...))
	})
}

func (n *node) invite(flags ...string) string {
	n.t.Helper()
	return strings.TrimSuffix(n.ctl(append([]string{"invite"}, flags...)...), "\n")
}

// command prepares one of the commands to run on the node's data directory,
// free of whatever FLUIDFS_ variables and configuration the developer has.
func (n *node) command(ctx context.Context, program string, args []string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(binDir, program), append(slices.Clone(args), "--data", n.data)...)
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "FLUIDFS_") })
	cmd.Env = slices.Concat(inherited, []string{"GORACE=atexit_sleep_ms=0", "FLUIDFS_CONFIG=" + os.DevNull}, n.env)
	cmd.Dir = filepath.Dir(n.logFile)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: n.user}
	return cmd
}

// process is a child that does not outlive the tests, even if they crash.
type process struct {
	cmd    *exec.Cmd
	exited chan struct{}
}

func startProcess(cmd *exec.Cmd) (*process, error) { return (*host)(nil).startProcess(cmd) }

func (h *host) startProcess(cmd *exec.Cmd) (*process, error) {
	p, started := &process{cmd, make(chan struct{})}, make(chan error)
	cmd.SysProcAttr.Pdeathsig = syscall.SIGTERM
	if os.Getenv(privateVariable) != "" {
		// This ends a stopped process too, and the mounts go with their namespace.
		cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	}
	go func() {
		// That signal comes when the parent thread ends, so this one is kept.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.exited)
		started <- h.do(cmd.Start)
		_ = cmd.Wait() // ProcessState has the outcome
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return p, nil
}

func (p *process) hasExited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}
