// Package doctor looks for what keeps a node from working, whether or not it is
// running, and says what to do about each thing. It changes nothing.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/fuse"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/node"
)

// answerTimeout is how long a node has for its status, which needs nobody else.
const answerTimeout = 10 * time.Second

// Report is what fluidctl doctor prints with --json.
type Report struct {
	// Result is the worst of the findings'.
	Result   Result    `json:"result"`
	Findings []Finding `json:"findings"`
}

// Finding is the outcome of one check.
type Finding struct {
	// Check is fuse, permissions, disk, node, certificates, clock, peer or bucket.
	Check string `json:"check"`
	// Peer names the node that a finding is about, if that is another.
	Peer   string `json:"peer,omitempty"`
	Result Result `json:"result"`
	// Detail and Remedy are for people, and their wording may change.
	Detail string `json:"detail"`
	Remedy string `json:"remedy,omitempty"`
}

// Result is how a check came out.
type Result string

// The results.
const (
	OK      Result = "ok"
	Warning Result = "warning" // it works, and may not go on doing so
	Fault   Result = "fault"   // something does not work
)

func ok(detail string) Finding { return Finding{Result: OK, Detail: detail} }

func warning(detail, remedy string) Finding {
	return Finding{Result: Warning, Detail: detail, Remedy: remedy}
}

func fault(detail, remedy string) Finding {
	return Finding{Result: Fault, Detail: detail, Remedy: remedy}
}

func (r *Report) add(check string, f Finding) {
	f.Check = check
	r.Findings = append(r.Findings, f)
	if f.Result == Fault || r.Result == OK {
		r.Result = f.Result
	}
}

// Examine checks this machine, and the node of a data directory. It fails only if ctx ends.
func Examine(ctx context.Context, dataDir string) (Report, error) {
	asking, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	status, err := control.NewClient(dataDir).Status(asking)

	r := Report{Result: OK}
	r.add("fuse", judgeFUSE(fuse.Check(), err == nil))
	r.add("permissions", checkPermissions(dataDir))
	r.add("disk", checkDisk(dataDir))
	switch {
	case err == nil:
		r.addRunning(status)
	case errors.Is(err, control.ErrNotRunning):
		r.addStopped(node.Inspect(ctx, disk.OS(dataDir), nil))
	case errors.Is(err, context.DeadlineExceeded):
		r.add("node", fault(fmt.Sprint("it runs, and has not answered within ", answerTimeout), "see its log; if it is suspended, let it continue, and otherwise restart it"))
	default:
		r.add("node", faultOf(err))
	}
	return r, context.Cause(ctx)
}

func (r *Report) addRunning(status control.Status) {
	r.add("node", judgeHealth(status))
	for _, b := range status.Buckets {
		r.add("bucket", judgeBucket(b))
	}
	if len(status.Buckets) == 0 { // or else the members never meet
		r.addCluster(status.CertificatesExpire, slices.DeleteFunc(status.Nodes, func(m control.Member) bool { return m.Name == status.Node }))
	}
}

func (r *Report) addStopped(found node.Inspection, err error) {
	switch {
	case errors.Is(err, node.ErrUnused):
		others, _ := fuse.Sources() // only a hint
		r.add("node", judgeUnused(others))
	case errors.Is(err, node.ErrEncrypted):
		r.add("node", warning("it is not running, and its data directory is encrypted, so the clock and its peers or buckets were not checked", "start it, and run this again"))
	case err != nil:
		r.add("node", faultOf(err))
	default:
		r.add("node", warning(found.Name+" is not running", "start it with fluidfs mount or fluidfs serve"))
		r.addCluster(found.CertificatesExpire, found.Peers)
	}
}

// judgeUnused is given the data directories of the nodes that are mounted, since one
// of those, such as the system's, is more likely to be meant than a new one.
func judgeUnused(others []string) Finding {
	remedy := "start one with fluidfs mount DIR, or name another directory with --data"
	if len(others) > 0 {
		remedy += fmt.Sprintf("\nfor a node that is mounted already, run this as its user, with --data %q", others[0])
	}
	return warning(node.ErrUnused.Error(), remedy)
}

func (r *Report) addCluster(certificatesExpire time.Time, peers []control.Member) {
	r.add("certificates", judgeCertificates(certificatesExpire, time.Now()))
	r.add("clock", judgeClock(peers))
	for _, m := range peers {
		f := judgePeer(m)
		f.Peer = m.Name
		r.add("peer", f)
	}
}
