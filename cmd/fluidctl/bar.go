package main

import (
	"io"
	"os"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/fluidfs/fluidfs/internal/control"
)

// withBar runs work and, if out is a terminal, draws its progress there until
// it ends. Work that never reports any draws nothing.
func withBar(out io.Writer, label string, work func(progress func(control.Progress)) error) error {
	return withBarAnd(out, label, func(progress func(control.Progress), _ io.Writer) error { return work(progress) })
}

func isTerminal(out io.Writer) bool {
	file, ok := out.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// withBarAnd is withBar for work that has lines to print above the bar, if there is one.
func withBarAnd(out io.Writer, label string, work func(progress func(control.Progress), above io.Writer) error) error {
	if !isTerminal(out) {
		return work(nil, nil)
	}
	display := mpb.New(mpb.WithOutput(out), mpb.WithWidth(40))
	var bar *mpb.Bar
	err := work(func(p control.Progress) {
		if bar == nil {
			bar = display.AddBar(0,
				mpb.PrependDecorators(decor.Name(label)),
				mpb.AppendDecorators(decor.CountersKibiByte("% .1f of % .1f")))
		}
		bar.SetTotal(p.TotalBytes, false)
		bar.SetCurrent(p.DoneBytes)
	}, display)
	if bar != nil {
		bar.Abort(true)
	}
	display.Wait()
	return err
}
