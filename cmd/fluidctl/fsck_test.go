package main

import (
	"context"
	"encoding/json"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

// checkedNode has the same findings for any path.
type checkedNode struct {
	control.Node
	findings []control.Finding
	sum      control.Checked
}

func (n checkedNode) Check(_ context.Context, _ string, progress func(control.Progress), found func(control.Finding)) (control.Checked, error) {
	for _, f := range n.findings {
		progress(control.Progress{})
		found(f)
	}
	return n.sum, nil
}

func (n checkedNode) fsck(t *testing.T, flags ...string) (out, errOut string, status int) {
	dir := t.TempDir()
	server, err := control.Listen(dir, "/mnt")
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	server.Attach(n)
	var stdout, stderr strings.Builder
	root := newRoot()
	root.SetOut(&stdout)
	root.SetErr(&stderr)
	root.SetArgs(append([]string{"--data", dir, "fsck"}, flags...))
	status = cli.Execute(t.Context(), root)
	return stdout.String(), stderr.String(), status
}

func TestFsckNamesEachFileAndFails(t *testing.T) {
	n := checkedNode{sum: control.Checked{Files: 3, Versions: 4, Lost: 1, BelowPolicy: 1}, findings: []control.Finding{
		{Path: "/a\x1b\xff", Kind: control.Lost, Bytes: 2048, Detail: "no node can supply it"},
		{Path: "/b", Kind: control.BelowPolicy, Old: true, Bytes: 1, Detail: "missing on elm\x1b"},
	}}
	want := `lost          "/mnt/a\x1b\xff": 2 KiB: no node can supply it
below policy  /mnt/b: 1 B of its history: missing on elm\x1b
Checked 4 versions of 3 files.
`
	if out, errOut, status := n.fsck(t); out != want || status != 1 || !strings.Contains(errOut, "1 lost") {
		t.Errorf("status %d, with:\n%s%s", status, out, errOut)
	}
}

func TestFsckSucceedsOnlyIfAllWasChecked(t *testing.T) {
	if out, _, status := (checkedNode{sum: control.Checked{Sound: true}}).fsck(t); status != 0 || !strings.Contains(out, "all is sound") {
		t.Errorf("status %d, with:\n%s", status, out)
	}
	if _, errOut, status := (checkedNode{sum: control.Checked{Warnings: []string{"elm is down."}}}).fsck(t); status != 1 || !strings.Contains(errOut, "elm is down") {
		t.Errorf("status %d, with:\n%s", status, errOut)
	}
}

func TestFsckSkipsNoFindingInJSON(t *testing.T) {
	for _, count := range []int{0, 1, 300} {
		n := checkedNode{sum: control.Checked{Lost: int64(count)}, findings: make([]control.Finding, count)}
		out, _, _ := n.fsck(t, "--json")
		var got struct {
			control.Checked
			Findings []control.Finding `json:"findings"`
		}
		if err := json.Unmarshal([]byte(out), &got); err != nil || got.Findings == nil || len(got.Findings) != count || got.Lost != int64(count) {
			t.Errorf("%d findings gave (error %v):\n%s", count, err, out)
		}
	}
}

func TestStatusSaysWhatIsBelowPolicy(t *testing.T) {
	s := status
	s.BelowPolicy = []control.Deficit{
		{Container: "/", Cause: control.NodeDown, Node: "cedar"}, {Container: "/cold", Cause: control.Rebuilding, Node: "birch", Bytes: 3 << 30},
	}
	want := `
BELOW POLICY        WHY
/home/u/fluid       cedar is down: start it, or add a replacement and remove it
/home/u/fluid/cold  birch is rebuilding its share of 3 GiB
`
	if got := describeStatus(s); !strings.Contains(got, want) {
		t.Errorf("%s\nis missing from:\n%s", want, got)
	}
}
