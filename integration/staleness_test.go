package integration

import (
	"os"
	"testing"

	"github.com/fluidfs/fluidfs/internal/staleness"
)

func TestTheMeterFindsNoStaleReadOnStrongMounts(t *testing.T) {
	t.Parallel()
	c := threeVoters(t)
	a, b, d := c.nodes[0], c.nodes[1], c.nodes[2]
	for _, style := range []string{"--in-place=false", "--in-place=true"} {
		r := ctlJSON[staleness.Report](a, "staleness", style, "--duration=1s", "--interval=50ms", "--readers=2", "--poll=20ms",
			"--timeout", patience.String(), "--wait", patience.String(), b.mount, a.mount, d.mount)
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
