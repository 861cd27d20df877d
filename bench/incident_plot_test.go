package bench

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"html"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	plotStep = 250 * time.Millisecond

	plotWidth, plotLeft, plotRight = 760, 52, 744
	plotTop, plotBottom            = 76, 30
	panelTitle, panelHeight        = 32, 76

	// The plot has no background, and these middle tones show on a light page and on a dark one.
	plotInk, plotData, plotLimit = "#747d88", "#2f81f7", "#d9622b"
)

// plotIncidents draws each contender's origin calls over time, in panels with the same scales.
func plotIncidents(all []incident) []byte {
	top := 2 * originRate
	for _, r := range all {
		for _, rate := range r.rates() {
			top = max(top, (rate+originRate-1)/originRate*originRate)
		}
	}
	x := func(at time.Duration) float64 {
		return plotLeft + (plotRight-plotLeft)*at.Seconds()/incidentEnd.Seconds()
	}
	var svg bytes.Buffer
	draw := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }

	base := plotTop + len(all)*(panelTitle+panelHeight)
	draw(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="%s">`,
		plotWidth, base+plotBottom, plotInk)
	const title = "Origin calls a second, while Redis is frozen and then restarted empty"
	draw(`<title>%s</title>`, title)
	draw(`<text x="%d" y="20" font-size="16" font-weight="bold">%s</text>`, plotLeft, title)
	draw(`<text x="%d" y="41">%d requests a second over %d keys. Copies in the process are kept for %.0f s.</text>`, plotLeft, requestRate, *incidentKeys, localFor.Seconds())
	draw(`<rect x="%d" y="54" width="24" height="13" opacity="0.2"/><text x="%d" y="65">Redis is frozen</text>`, plotLeft, plotLeft+30)
	draw(`<path d="M%d 61h24" stroke="%s" stroke-width="1.5" stroke-dasharray="5 4"/><text x="%d" y="65">What the origin can serve</text>`, plotLeft+160, plotLimit, plotLeft+190)

	for n, r := range all {
		floor := float64(plotTop + (n+1)*(panelTitle+panelHeight))
		y := func(rate int) float64 { return floor - panelHeight*float64(rate)/float64(top) }
		draw(`<text x="%d" y="%.1f" font-size="14" font-weight="bold">%s</text>`, plotLeft, y(top)-7, html.EscapeString(r.name))
		draw(`<text x="%d" y="%.1f" text-anchor="end">%d calls, peak of %d at once, %d errors, p99 %.0f ms</text>`,
			plotRight, y(top)-7, len(r.calls), r.peak, r.failures, r.p99.Seconds()*1000)
		draw(`<rect x="%.1f" y="%.1f" width="%.1f" height="%d" opacity="0.2"/>`, x(r.frozen), y(top), x(r.restarted)-x(r.frozen), panelHeight)
		var steps strings.Builder
		for i, rate := range r.rates() {
			fmt.Fprintf(&steps, "V%.1fH%.1f", y(rate), x(time.Duration(i+1)*plotStep))
		}
		draw(`<path d="M%d %.1f%sV%.1[2]fZ" fill="%[4]s" fill-opacity="0.8"/>`, plotLeft, floor, steps.String(), plotData)
		draw(`<path d="M%d %.1fH%d" stroke="%s" stroke-width="1.5" stroke-dasharray="5 4"/>`, plotLeft, y(originRate), plotRight, plotLimit)
		draw(`<path d="M%d %.1fV%.1fH%d" fill="none" stroke="%s"/>`, plotLeft, y(top), floor, plotRight, plotInk)
		for _, rate := range []int{0, originRate, top} {
			draw(`<text x="%d" y="%.1f" font-size="11" text-anchor="end">%d</text>`, plotLeft-6, y(rate)+4, rate)
		}
	}
	for at := time.Duration(0); at <= incidentEnd; at += time.Second {
		draw(`<text x="%.1f" y="%d" font-size="11" text-anchor="middle">%.0f s</text>`, x(at), base+18, at.Seconds())
	}
	draw(`</svg>`)
	return svg.Bytes()
}

// rates returns the origin calls a second in each step of the plot.
func (r incident) rates() (rates []int) {
	for at := time.Duration(0); at < incidentEnd; at += plotStep {
		rates = append(rates, r.callsBetween(at, at+plotStep)*int(time.Second/plotStep))
	}
	return rates
}

func TestIncidentsPlotShowsWhatWasMeasured(t *testing.T) {
	r := incident{name: "a & b", calls: []time.Duration{0, plotStep - 1, plotStep}, peak: 2, failures: 1, p99: time.Second}
	assert.Equal(t, []int{8, 4, 0}, r.rates()[:3])

	var svg struct {
		Texts []string `xml:"text"`
	}
	plot := plotIncidents([]incident{r})
	require.NoError(t, xml.Unmarshal(plot, &svg))
	assert.Subset(t, svg.Texts, []string{"a & b", "3 calls, peak of 2 at once, 1 errors, p99 1000 ms"})
	assert.NotContains(t, string(plot), "%!", "a format lacks its argument")
}
