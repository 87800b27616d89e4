/* Serves C. Bonati's yang-mills on 8^4 at beta = 6, and answers each letter that it reads with a line. h is a heatbath
   sweep, o one of overrelaxation, f a step of the gradient flow, and p asks for the plaquette. */

#include "include/macro.h"

#include <stdio.h>

#include "include/function_pointers.h"
#include "include/gauge_conf.h"
#include "include/random.h"

int main(void) {
  static GParam param = {.d_sizeg = {8, 8, 8, 8}, .d_beta = 6.0, .d_start = 1};
  Geometry geo;
  Gauge_Conf links, first, second;

  initrand(1);
  init_geometry(&geo, param.d_sizeg);
  init_gauge_conf(&links, &geo, &param);
  init_gauge_conf_from_gauge_conf(&first, &links, &geo);
  init_gauge_conf_from_gauge_conf(&second, &links, &geo);
  for (char letter; scanf(" %c", &letter) == 1; fflush(stdout)) {
    double in_space = 0, in_time = 0;
    if (letter == 'f') gradflow_RKstep(&links, &first, &second, &geo, 0.02);
    if (letter == 'p') plaquette(&links, &geo, &in_space, &in_time);
    if (letter == 'h' || letter == 'o')
      for (int mu = 0; mu < STDIM; mu++)
        for (long site = 0; site < geo.d_volume; site++)
          (letter == 'h' ? heatbath : overrelaxation)(&links, &geo, &param, site, mu);
    printf("%f\n", (in_space + in_time) / 2);
  }
}
