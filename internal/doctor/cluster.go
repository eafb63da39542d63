package doctor

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/node"
)

// Wall clocks order nothing. They stamp files, which tools like make compare, and
// end invitations and tokens.
const (
	skewWarning = 2 * time.Second
	skewFault   = 5 * time.Minute
)

func judgeHealth(s control.Status) Finding {
	detail := fmt.Sprintf("%s is running. %s", s.Node, s.Health.Summary)
	remedy := cmp.Or(strings.Join(s.Warnings, "\n"), "see the peers below, and fluidctl status")
	switch {
	case s.Health.Level == control.Danger:
		return fault(detail, remedy)
	case s.Health.Level == control.Warning, len(s.Warnings) > 0:
		return warning(detail, remedy)
	}
	return ok(detail)
}

func judgeCertificates(expire, now time.Time) Finding {
	const remedy = "check the clock, and let the node run within reach of a core node, which renews them"
	switch date := expire.Format(time.DateOnly); {
	case now.After(expire):
		return warning("they expired on "+date+"; mounts and peers still work, and clients of the API refuse this node", remedy)
	case expire.Sub(now) < node.ExpiryNotice:
		return warning("they expire on "+date+", and clients of the API will then refuse this node", remedy)
	default:
		return ok("they hold until " + date + ", and renew themselves")
	}
}

// judgeClock blames this machine if most of its peers disagree with it.
func judgeClock(peers []control.Member) Finding {
	var asked int
	var off []control.Member
	for _, m := range peers {
		if m.Up {
			if asked++; skew(m) > skewWarning {
				off = append(off, m)
			}
		}
	}
	switch {
	case asked == 0:
		return ok("there is no peer in reach to compare it with")
	case len(off) == 0:
		return ok(fmt.Sprintf("within %v of every peer in reach", skewWarning))
	}
	slices.SortStableFunc(off, func(a, b control.Member) int { return cmp.Compare(skew(b), skew(a)) })
	var details, names []string
	for _, m := range off {
		way := "ahead of"
		if m.ClockAheadMillis < 0 {
			way = "behind"
		}
		details = append(details, fmt.Sprintf("%s is %v %s this machine", m.Name, clockGap(m).Round(time.Second), way))
		names = append(names, m.Name)
	}
	where := "on " + strings.Join(names, ", ")
	if asked == 1 {
		where = "on both machines"
	} else if 2*len(off) > asked {
		where = "on this machine"
	}
	f := warning(strings.Join(details, "; "), "turn on time synchronisation "+where+", as with timedatectl set-ntp true: files' times and tokens' ends go by it")
	if skew(off[0]) > skewFault {
		f.Result = Fault
	}
	return f
}

func clockGap(m control.Member) time.Duration {
	return (time.Duration(m.ClockAheadMillis) * time.Millisecond).Abs()
}

// skew is the part of the gap that the round trip cannot account for.
func skew(m control.Member) time.Duration {
	return clockGap(m) - time.Duration(m.RTTMillis*float64(time.Millisecond))
}

func judgePeer(m control.Member) Finding {
	cause := cmp.Or(m.Fault, "it has not answered yet")
	detail := fmt.Sprintf("cannot be reached at %s: %s", m.Address, cause)
	switch {
	case m.Up:
		return ok(fmt.Sprintf("answers at %s in %.1f ms, and runs %s", m.Address, m.RTTMillis, m.Version))
	case m.Incompatible:
		return faultOf(fmt.Errorf("is refused, since %s", m.Fault))
	case m.Edge:
		return ok("is an edge, and is away or cannot be dialled")
	// A running node gives the cause as text.
	case strings.Contains(cause, syscall.ECONNREFUSED.Error()):
		return fault(detail, "start the node there; if it is gone for good, see fluidctl node remove")
	case strings.Contains(cause, "lookup "):
		return fault(detail, "check this machine's DNS, or start that node with an --advertise address that resolves")
	case strings.Contains(cause, "tls: "):
		return fault(detail, "something else listens there: start that node at its address, or find it with fluidctl connect")
	}
	return fault(detail, "check that its machine is up, and that the network and any firewall let TCP through to that address")
}

func judgeBucket(b control.Bucket) Finding {
	if b.Up {
		return ok(fmt.Sprintf("%s answers in %.1f ms", b.URL, b.RTTMillis))
	}
	return fault(fmt.Sprintf("%s cannot be used: %s", b.URL, cmp.Or(b.Fault, "it has not answered yet")),
		"check the network, the store and the node's credentials; if the bucket is gone for good, see --replace-bucket in fluidfs mount --help")
}
