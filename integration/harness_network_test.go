package integration

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

const (
	routerAddr = "198.18.255.254"
	netnsDir   = "/run/netns"
)

// host is a network namespace whose only link leads to the test's own, which
// routes between hosts. The nil host is the test's own.
type host struct{ name, addr string }

// becomeRouter readies a test that has its own namespaces for mounts and for
// the network. Nothing leads out of those.
func becomeRouter(t testing.TB) {
	t.Helper()
	mountTmpfs(t, "/run", mib)
	writeFile(t, "/proc/sys/net/ipv4/ip_forward", []byte("1"))
	ip(t, nil, "link set lo up")
}

// newHost makes a host for the rest of the test. Its number gives its address.
func newHost(t testing.TB, number int) *host {
	t.Helper()
	h := &host{fmt.Sprint("host", number), fmt.Sprintf("198.18.%d.%d", number/250, 1+number%250)}
	ip(t, nil, "netns add "+h.name,
		"link add name "+h.name+" up type veth peer name uplink netns "+h.name,
		"address add "+routerAddr+" peer "+h.addr+" dev "+h.name)
	t.Cleanup(func() { ip(t, nil, "link delete "+h.name, "netns delete "+h.name) })
	ip(t, h, "link set lo up", "link set uplink up",
		"address add "+h.addr+" peer "+routerAddr+" dev uplink",
		"route add default via "+routerAddr)
	return h
}

func (h *host) at(port int) string { return fmt.Sprint(h.addr, ":", port) }

// ip runs commands of ip(8) on a host.
func ip(t testing.TB, h *host, commands ...string) {
	t.Helper()
	cmd := exec.Command("ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	must(t, h.do(func() error {
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("ip %q: %w: %s", commands, err, out)
		}
		return nil
	}))
}

// do runs f on the host: the sockets and processes that it makes stay there.
func (h *host) do(f func() error) error {
	if h == nil {
		return f()
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open("/proc/thread-self/ns/net")
	if err != nil {
		return err
	}
	defer home.Close()
	away, err := os.Open(netnsDir + "/" + h.name)
	if err != nil {
		return err
	}
	defer away.Close()
	if err := unix.Setns(int(away.Fd()), unix.CLONE_NEWNET); err != nil {
		return err
	}
	return errors.Join(f(), unix.Setns(int(home.Fd()), unix.CLONE_NEWNET))
}

// dial connects from the host to a numeric address.
func (h *host) dial(ctx context.Context, network, addr string) (conn net.Conn, err error) {
	err = h.do(func() (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, network, addr)
		return err
	})
	return conn, err
}
