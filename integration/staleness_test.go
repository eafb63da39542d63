package integration

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/staleness"
)

func TestTheMeterFindsNoStaleReadOnStrongNodes(t *testing.T) {
	t.Parallel()
	c := threeVoters(t, "--api", "127.0.0.1:0")
	a, b, d := c.nodes[0], c.nodes[1], c.nodes[2]
	command := []string{
		"staleness", "--duration=700ms", "--interval=50ms", "--readers=2", "--poll=20ms",
		"--timeout", patience.String(), "--wait", patience.String(),
		"--token", strings.TrimSpace(a.ctl("token", "create", "--prefix", "/", "--rights", "read,write")),
	}
	viaAPI := func(n *node) string { return "api://" + n.member().API }
	for style, args := range map[string][]string{
		"renaming":    {b.mount, a.mount, d.mount, viaAPI(d)},
		"overwriting": {"--in-place", b.mount, a.mount, d.mount, viaAPI(b)},
		"putting":     {viaAPI(b), viaAPI(d), a.mount, b.mount},
	} {
		r := ctlJSON[staleness.Report](a, slices.Concat(command, args)...)
		if r.StaleReads+r.MonotonicReads+r.ReadYourWrites+r.OpenWindows > 0 || r.Window.Max > 0 {
			t.Errorf("%s: something was stale: %+v", style, r)
		}
		if r.Writes.Availability != 1 || r.Reads.Availability != 1 {
			t.Errorf("%s: calls failed: %+v, %+v", style, r.Writes, r.Targets)
		}
	}
	left, err := os.ReadDir(a.mount)
	if must(t, err); len(left) > 0 {
		t.Errorf("the meter left %v", left)
	}
}
